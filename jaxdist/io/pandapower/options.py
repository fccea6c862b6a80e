"""A net's `user_pf_options`: each is honoured, has no effect on the solution, or is refused."""

from importlib.util import find_spec
from typing import TYPE_CHECKING, NamedTuple, NoReturn

from jaxdist.errors import UnsupportedError

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# pandapower's conversion acts on these, or the reader does.
_HONOURED = (
    "calculate_voltage_angles", "consider_line_temperature", "delta", "delta_q", "enforce_p_lims",
    "enforce_q_lims", "neglect_open_switch_branches", "switch_rx_ratio", "trafo3w_losses",
    "trafo_loading", "trafo_model", "voltage_depend_loads",
)  # fmt: skip
# These say how runpp finds the solution, not what it is.
_NUMERICAL = (
    "algorithm", "check_connectivity", "copy_constraints_to_ppc", "init", "init_results",
    "init_va_degree", "init_vm_pu", "lightsim2grid", "max_iteration", "numba", "only_v_results",
    "permc_spec", "recycle", "tdpf_delay_s", "tdpf_update_r_theta", "tolerance_mva", "use_umfpack",
    "v_debug",
)  # fmt: skip
_CHOICES: dict[str, tuple[object, ...]] = {
    "ac": (True,),
    "distributed_slack": (False, None),
    "enforce_q_lims": (False, True, None),
    "mode": ("pf",),
    "run_control": (False, None),
    "tdpf": (False, None),
    "trafo_loading": ("current", "power"),
    "trafo_model": ("t", "pi"),
}
_ALGORITHMS_WITH_ZIP_LOADS = ("nr", "iwamoto_nr", "bfsw")


class Options(NamedTuple):
    """What the reader itself must act on."""

    reactive_limits: bool
    active_limits: bool
    zip_loads: bool
    drop_open_branches: bool
    rated_by_power: bool  # transformers; otherwise by current
    numba: bool  # it changes which of several fused buses stands for them
    ignored: list[str]  # names that runpp does not know either


def apply_options(net: "pandapowerNet", reactive_limits: bool | None) -> Options:
    """Check the net's options, and set them for pandapower's conversion."""
    given = dict(net.get("user_pf_options") or {})
    if reactive_limits is not None:
        given["enforce_q_lims"] = reactive_limits
    for name in _idle_options(net):
        given.pop(name, None)
    zip_loads = bool(given.get("voltage_depend_loads", True)) and bool(
        net.load[net.load.in_service].filter(regex="^const_[zi]").fillna(0).to_numpy().any()
    )
    choices = _CHOICES | ({"algorithm": _ALGORITHMS_WITH_ZIP_LOADS} if zip_loads else {})
    for name, value in given.items():
        if name in choices and value not in choices[name]:
            _refuse(name, value, f"Set it to {choices[name][0]!r}, or remove it")

    # The reader applies the voltage dependence, since it must know which buses are fused.
    honoured = {name: given[name] for name in _HONOURED if name in given}
    _set_runpp_options(net, honoured | {"voltage_depend_loads": False})
    unknown = [name for name in given if name not in (*_HONOURED, *_NUMERICAL, *_CHOICES)]
    for name in unknown:
        if name in net._options:
            _refuse(name, given[name], "Remove it")
    return Options(
        reactive_limits=bool(given.get("enforce_q_lims")),
        active_limits=bool(given.get("enforce_p_lims")),
        zip_loads=zip_loads,
        drop_open_branches=bool(given.get("neglect_open_switch_branches")),
        rated_by_power=given.get("trafo_loading") == "power",
        numba=bool(given.get("numba", True)) and find_spec("numba") is not None,
        ignored=unknown,
    )


def _idle_options(net: "pandapowerNet") -> list[str]:
    """Options that have nothing to act on in this net."""
    idle = []
    if "controller" not in net or not net.controller.in_service.any():
        idle.append("run_control")
    shared = any(net[table].slack_weight.fillna(0).any() for table in ("gen", "xward"))
    if not shared and net.ext_grid.in_service.sum() == 1 and not net.gen.slack.any():
        idle.append("distributed_slack")
    return idle


def _refuse(name: str, value: object, advice: str) -> NoReturn:
    raise UnsupportedError(
        f"user_pf_options has {name}={value}, which changes the power flow and is not supported. "
        f"{advice}."
    )


def _set_runpp_options(net: "pandapowerNet", overrides: dict[str, object]) -> None:
    from pandapower.auxiliary import _init_runpp_options

    net.user_pf_options = overrides
    # Only some versions of pandapower have this option.
    has_p_limits = "enforce_p_lims" in _init_runpp_options.__code__.co_varnames
    _init_runpp_options(
        net, algorithm="nr", calculate_voltage_angles=True, init="flat", max_iteration="auto",
        tolerance_mva=1e-8, trafo_model="t", trafo_loading="current", enforce_q_lims=False,
        check_connectivity=False, voltage_depend_loads=False, numba=False, passed_parameters={},
        **({"enforce_p_lims": False} if has_p_limits else {}),
    )  # fmt: skip
