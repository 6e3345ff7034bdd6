name: reproduce

on:
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  reproduce:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
      - run: make reproduce OUT=output
      - uses: actions/upload-artifact@v7
        with:
          name: tables-and-figures
          path: |
            output/data/results
            output/figures
          if-no-files-found: error
          retention-days: 90
