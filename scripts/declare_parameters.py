"""Write the cell of parameters of each result notebook, so that papermill knows and describes all that it reads."""

import nbformat

from tsallis_vimpc.experiments.cli.reproduce import result_notebooks

OF_EVERY_NOTEBOOK = {
    "profile": '"quick"  # quick, paper or smoke. It sets every parameter that is None below',
    "out": '"output"  # the folder for the trials, the tables and the figures',
    "settings_file": "None  # a file of your own, like settings.ini",
}
OF_THE_STUDY = {
    "trials": "episodes for each controller: a number, protocol or paper",
    "seed": "the seed of the first trial",
    "choice": "new values for entries of choices.toml or for the noise, as docs/experiments.md shows",
    "steps": "steps of an episode",
    "samples": "samples of an update",
    "horizon": "steps of a plan",
    "iterations": "updates of a command",
    "warmup": "updates of the first command",
    "engine": "the robots' physics: compiled, mujoco, warp or isaacgym",
    "stored": "whether to read the trials that come with the project: yes or no",
    "simulate": "the systems whose missing trials are simulated: names, all or none",
    "fresh": "whether to simulate those systems anew, whatever is stored: yes or no",
    "workers": "local processes: a number or auto",
    "scheduler": "the address of a Dask scheduler to use in their place",
    "tuning_candidates": "settings that a search tries",
    "tuning_trials": "episodes for each of those settings",
    "bootstrap": "resamples behind an interval",
}
OF_THE_RERUN = {
    "rerun": "the systems whose published settings are simulated again",
    "spot_check": "the systems of which one trial is simulated again",
}
OF_THE_SINGLE_STAGE = {
    "single_stage_samples": "controls that are sampled in the single-stage problem",
    "single_stage_seeds": "its repetitions",
    "single_stage_settings": "the hyperparameters that it tries",
}


def parameter_cell(notebook: nbformat.NotebookNode) -> nbformat.NotebookNode:
    (cell,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    return cell


def declarations(notebook: nbformat.NotebookNode) -> str:
    """The source of the cell of parameters, which depends on what the other cells use."""
    own = parameter_cell(notebook)
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code" and cell is not own)
    described = {}
    if "experiments.study" in code or "experiments.specs" in code:
        described |= OF_THE_STUDY
    if ".rerun()" in code:
        described |= OF_THE_RERUN
    if "single_stage" in code:
        described |= OF_THE_SINGLE_STAGE
    lines = OF_EVERY_NOTEBOOK | {name: f"None  # {description}" for name, description in described.items()}
    return "\n".join(f"{name} = {rest}" for name, rest in lines.items())


if __name__ == "__main__":
    for path in result_notebooks():
        notebook = nbformat.read(path, 4)
        parameter_cell(notebook).source = declarations(notebook)
        nbformat.write(notebook, path)
