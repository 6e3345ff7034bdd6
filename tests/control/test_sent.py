"""`command(sent=...)` tells the controller what its drive really got."""

import pytest
import torch

from tsallis_vimpc import VIMPC, Gaussian, TorchSystem


@pytest.fixture(scope="module", params=["eager", "compiled"])
def system(request):
    system = TorchSystem(lambda x, u: x + u, lambda x, u: x[:, 0] ** 2, 1, 1, None, -1, 1)
    return system.compile() if request.param == "compiled" else system


def make(system, **options):
    return VIMPC(system, policy=Gaussian(0.5), samples=32, horizon=3, check_plan=False, **options)


@pytest.mark.parametrize("environments", [None, 2])
def test_the_delay_and_the_limit_go_by_what_was_sent(system, environments):
    mpc, first = make(system, max_change=0.1, delay=2, environments=environments), (environments,) * bool(environments)
    sent = torch.tensor([[-1.0], [0.5], [0.75]]).expand(*first, -1, -1)
    for _ in range(2):
        control = mpc.command(torch.ones(*first, 1), sent=sent)
        assert (control - 0.75).abs().max() <= 0.1 + 1e-6 and (mpc.last.starts == 1 + 0.5 + 0.75).all()


def test_sending_what_was_returned_changes_nothing(system):
    mpc, twin, controls = make(system, max_change=0.1, delay=2), make(system, max_change=0.1, delay=2), [torch.zeros(1)]
    for _ in range(6):
        controls.append(mpc.command([1.0], sent=torch.stack(controls)))
        torch.testing.assert_close(controls[-1], twin.command([1.0]))


@pytest.mark.parametrize("sent", [[0.0], [[0.0, 0.0]], [[torch.nan]], torch.zeros(0, 1)])
def test_bad_controls_are_refused(system, sent):
    with pytest.raises(ValueError, match="sent"):
        make(system).command([1.0], sent=sent)
