"""Options are declared once, and reach the signatures, the help, the command and other adapters."""

import inspect

import pytest
import scipy.signal
from support.models import toy

import klap_core
from klap_core import ModelError, check_passivity, passivate
from klap_core._cli.arguments import BY_FILE, parser
from klap_core.adapters import CheckOptions, Options, require_size, takes


@pytest.mark.parametrize(("function", "options"), [(passivate, Options), (check_passivity, CheckOptions)])
def test_each_option_is_in_the_signature_and_the_help_and_its_default_is_valid(function, options):
    parameters = inspect.signature(function).parameters
    defaults = {name: parameters[name].default for name in options.__annotations__}
    assert [name for name in defaults if f"\n{name} : " not in function.__doc__] == []
    assert repr(function(*toy(), **defaults)) == repr(function(*toy()))


def test_the_command_has_the_defaults_of_the_function():
    flags = vars(parser().parse_args(["passivate", "in.mat", "-o", "out.mat"]))
    parameters = inspect.signature(passivate).parameters
    shared = flags.keys() & Options.__annotations__.keys() - set(BY_FILE)
    assert {"method", "tol", "time_limit"} < shared
    assert {name: flags[name] for name in shared} == {name: parameters[name].default for name in shared}


def test_the_unit_changes_the_text_alone():
    radians, hertz = (check_passivity(*toy(), unit=unit) for unit in ("rad/s", "Hz"))
    assert hertz.worst_omega == radians.worst_omega
    assert "Hz" in hertz.reason
    assert "rad/s" not in hertz.reason
    with pytest.raises(ValueError, match="unit must be"):
        check_passivity(*toy(), unit="GHz")


def test_a_fourth_adapter():
    @takes(Options, without=("kind",))
    def for_scipy(sys, **options):
        """Return the nearest passive system."""
        require_size(len(sys.A), options.get("max_order"))
        result = klap_core.passivate(sys.A, sys.B, sys.C, sys.D, **options)
        return scipy.signal.StateSpace(result.A, result.B, result.C, result.D)

    sys = scipy.signal.StateSpace(*toy())
    new = for_scipy(sys, margin=0.01)
    assert check_passivity(new.A, new.B, new.C, new.D).worst > 0
    assert list(inspect.signature(for_scipy).parameters)[:2] == ["sys", "weight"]
    with pytest.raises(ModelError, match="max_order"):
        for_scipy(sys, max_order=1)
