"""Every atom that cvxpy lists, as a cost and as a bound, against a plain primal."""

import runpy

import cvxpy as cp
import numpy as np
import pytest
from support import CURVE, ROOT, small_model
from textbook import Textbook

import cvxyield as cy
from cvxyield.solve.scaling.rewrite import Rewriter

WEIGHTS, SPREAD = np.array([1.0, -2.0, 0.5]), np.array([[2.0, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])


def symmetric(x):
    return cp.diag(x) + SPREAD / 4


def homogenised(x):
    y, size = cp.Variable(3), cp.Variable(nonneg=True)
    return (
        cp.perspective(cp.sum_squares(y), size, f_recession=0 * y[0])
        + 2 * size
        + 9 * cp.norm1(y - x)
    )


# Of the three qualities times 3, which are far enough from 1 to be rescaled.
ALONE = [
    "abs",
    "cummax",
    "cumsum",
    "conj",
    "deep_flatten",
    "diff",
    "entr",
    "exp",
    "geo_mean",
    "GeoMeanApprox",
    "harmonic_mean",
    "inv_pos",
    "inv_prod",
    "log",
    "log1p",
    "log_normcdf",
    "log_sum_exp",
    "loggamma",
    "logistic",
    "max",
    "mean",
    "min",
    "norm",
    "norm1",
    "norm2",
    "norm_inf",
    "ptp",
    "sqrt",
    "square",
    "squeeze",
    "std",
    "sum",
    "Sum",
    "sum_squares",
    "tv",
    "var",
    "diag",
    "GeoMean",
]
OF_A_MATRIX = [
    "hermitian_wrap",
    "lambda_max",
    "lambda_min",
    "log_det",
    "normNuc",
    "psd_wrap",
    "sigma_max",
    "skew_symmetric_wrap",
    "symmetric_wrap",
    "tr_inv",
    "trace",
    "Trace",
    "transpose",
    "upper_tri",
    "von_neumann_entr",
]
USES = {
    **{name: getattr(cp, name) for name in ALONE},
    **{name: lambda x, name=name: getattr(cp, name)(symmetric(x)) for name in OF_A_MATRIX},
    **{
        name: lambda x, name=name: getattr(cp, name)(x, 2)
        for name in ("sum_largest", "sum_smallest", "huber")
    },
    **{
        name: lambda x, name=name: getattr(cp, name)(x, 1.5)
        for name in ("power", "Power", "PowerApprox")
    },
    **{
        name: lambda x, name=name: getattr(cp, name)(x, 3)
        for name in ("pnorm", "Pnorm", "PnormApprox")
    },
    **{
        name: lambda x, name=name: getattr(cp, name)(x, x[::-1] + 0.5)
        for name in ("kl_div", "rel_entr")
    },
    **{
        name: lambda x, name=name: getattr(cp, name)(x, 3 * x[::-1] - 4)
        for name in ("maximum", "minimum")
    },
    **{name: lambda x, name=name: getattr(cp, name)(x - 2.2) for name in ("pos", "neg")},
    **{
        name: lambda x, name=name: getattr(cp, name)(WEIGHTS, x)
        for name in ("multiply", "vdot", "scalar_product", "outer")
    },
    **{
        name: lambda x, name=name: getattr(cp, name)(WEIGHTS, x)
        for name in ("conv", "convolve", "matmul")
    },
    **{
        name: lambda x, name=name: getattr(cp, name)([x, -2 * x])
        for name in ("hstack", "vstack", "stack", "concatenate")
    },
    **{
        name: lambda x, name=name: getattr(cp, name)(symmetric(x), 2)
        for name in ("lambda_sum_largest", "lambda_sum_smallest")
    },
    **{
        name: lambda x, name=name: getattr(cp, name)(symmetric(x), 0, 1)
        for name in ("moveaxis", "swapaxes")
    },
    **{
        name: lambda x, name=name: getattr(cp, name)(cp.kron(np.eye(2), symmetric(x)), (2, 3), 0)
        for name in ("partial_trace", "partial_transpose")
    },
    "AddExpression": lambda x: cp.AddExpression([x, x[::-1]]),
    "MulExpression": lambda x: cp.MulExpression(cp.Constant(SPREAD), x),
    "MatrixFrac": lambda x: cp.MatrixFrac(x, symmetric(x)),
    "QuadForm": lambda x: cp.QuadForm(x, cp.Constant(SPREAD)),
    "bmat": lambda x: cp.bmat([[symmetric(x), SPREAD]]),
    "broadcast_to": lambda x: cp.broadcast_to(x, (2, 3)),
    "cvar": lambda x: cp.cvar(x, 0.5),
    "dotsort": lambda x: cp.dotsort(x, WEIGHTS),
    "einsum": lambda x: cp.einsum("ij,j->i", SPREAD, x),
    "kron": lambda x: cp.kron(SPREAD, symmetric(x)),
    "matrix_frac": lambda x: cp.matrix_frac(x, SPREAD),
    "mixed_norm": lambda x: cp.mixed_norm(symmetric(x), 2, 1),
    "permute_dims": lambda x: cp.permute_dims(symmetric(x), [1, 0]),
    "perspective": homogenised,
    "promote": lambda x: cp.promote(x[0], (3,)),
    "quad_form": lambda x: cp.quad_form(x - 2, -SPREAD),
    "quad_over_lin": lambda x: cp.quad_over_lin(x[:2], x[2]),
    "quantum_cond_entr": lambda x: cp.quantum_cond_entr(
        cp.hermitian_wrap(cp.diag(x[:2]) / 5), (2, 1), 1
    ),
    "quantum_rel_entr": lambda x: cp.quantum_rel_entr(
        cp.hermitian_wrap(cp.diag(x[:2]) / 5), cp.Constant(np.eye(2) / 2)
    ),
    "reshape": lambda x: cp.reshape(x, (1, 3), order="C"),
    "scalene": lambda x: cp.scalene(x - 2.2, 2, 3),
    "vec": lambda x: cp.vec(symmetric(x), order="F"),
    "vec_to_upper_tri": cp.vec_to_upper_tri,
    "xexp": lambda x: cp.xexp(cp.pos(x)),
}
# These are for quasiconvex or geometric programs.
NOT_CONVEX = {
    **{
        name: getattr(cp, name)
        for name in ("ceil", "cumprod", "floor", "length", "one_minus_pos", "prod", "Prod", "sign")
    },
    **{
        name: lambda x, name=name: getattr(cp, name)(symmetric(x))
        for name in ("condition_number", "eye_minus_inv", "pf_eigenvalue")
    },
    "diff_pos": lambda x: cp.diff_pos(x, x[::-1]),
    "dist_ratio": lambda x: cp.dist_ratio(x, np.zeros(3), np.ones(3)),
    "gen_lambda_max": lambda x: cp.gen_lambda_max(symmetric(x), SPREAD),
    "gmatmul": lambda x: x @ cp.gmatmul(SPREAD, cp.Variable(3, pos=True)),
    "resolvent": lambda x: cp.resolvent(symmetric(x), 9.0),
}


def pair():
    model = small_model(rows=40)
    return model, Textbook(model.publisher, model.scenarios, 1.0, {})


def cost(name, model):
    term = cp.sum(USES[name](3 * model.quality))
    return term if term.is_convex() else -term


def test_every_atom_of_cvxpy_is_tried_here():
    listed = {
        name
        for name in dir(cp)
        if getattr(getattr(cp, name), "__module__", "").startswith("cvxpy.atoms")
    }
    assert listed == USES.keys() | NOT_CONVEX.keys() | {"real", "imag"}


@pytest.mark.parametrize("name", USES)
def test_an_atom_as_a_cost_and_as_a_bound(name):
    (model, textbook), method = pair(), ("fast", "primal")[len(name) % 2]
    terms = cost(name, model), cost(name, textbook)
    model.add_to_objective(-0.4 * terms[0])
    textbook.add_to_objective(-0.4 * terms[1])
    plan, best = model.solve(method=method), textbook.optimum()
    assert plan.status == "optimal" and plan.value == pytest.approx(best, rel=1e-5, abs=1e-5)
    assert plan.value == pytest.approx(model.objective.value - 0.4 * terms[0].value, rel=1e-9)

    # A little above where the cost put it, the bound can be met, and mostly binds.
    level, (model, textbook) = terms[0].value + 0.01, pair()
    for each in model, textbook:
        each.add(cost(name, each) <= level)
    plan = model.solve(method=method)
    assert plan.status == "optimal" and plan.value == pytest.approx(textbook.optimum(), rel=1e-5)


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_an_atom_that_is_not_convex_is_refused(name):
    model = small_model(rows=40)
    with pytest.raises(cy.InputError, match="not concave"):
        model.add_to_objective(-cp.sum(NOT_CONVEX[name](model.quality)))


@pytest.mark.parametrize("atom", [cp.real, cp.imag])
def test_an_atom_that_cvxpy_compiles_only_on_complex_numbers_is_refused(atom):
    model = small_model(rows=40)
    model.add_to_objective(atom(model.revenue))
    with pytest.raises(cy.InputError, match="cannot compile"):
        model.solve()


def test_log1p_is_not_log():
    values = []
    for term in cp.log1p, lambda quality: cp.log(1 + quality):
        model = small_model()
        model.add_to_objective(5 * cp.sum(term(model.quality)))
        values.append(model.solve().value)
    assert values[0] == pytest.approx(values[1], rel=1e-6)


def test_a_far_bound_still_keeps_its_atom_defined():
    model, textbook = pair()
    level = small_model(rows=40).solve().totals.revenue * 1.05
    model.add(cp.sqrt(model.revenue - level) >= -1e3)
    textbook.add(textbook.revenue >= level)
    assert model.solve().value == pytest.approx(textbook.optimum(), rel=1e-5)


@pytest.mark.parametrize("use", ["cost", "bound that is loosened", "bound that is made impossible"])
def test_a_wrong_rewriting_is_neither_optimal_nor_infeasible(use, monkeypatch):
    shift = 50 if "loosened" in use else -50
    monkeypatch.setattr(
        Rewriter, "_atom_near_one", lambda self, atom, arguments: atom.copy(arguments) + shift
    )
    model = small_model()
    if use == "cost":
        model.add_to_objective(cp.log(model.revenue))
    else:
        model.add(cp.log(model.revenue) >= 0.2)
    with pytest.raises(cy.SolverError, match="changed its value"):
        model.solve()


def test_the_value_and_the_residual_are_the_users_even_where_no_probe_sees_the_fault(monkeypatch):
    monkeypatch.setattr("cvxyield.solve.pipeline.check_rewriting", lambda program: None)
    monkeypatch.setattr(
        Rewriter, "_atom_near_one", lambda self, atom, arguments: atom.copy(arguments) + 0.5
    )
    model = small_model()
    model.add_to_objective(cp.log(model.revenue))
    plan = model.solve(quiet=True)
    assert plan.status == "inaccurate"
    assert plan.value == pytest.approx(
        plan.totals.revenue + plan.totals.quality.sum() + np.log(plan.totals.revenue)
    )
    model = small_model()
    model.add(cp.log(model.revenue) >= 0.4)
    with pytest.raises(cy.SolverError):
        model.solve()


@pytest.mark.parametrize("grouped", [False, True])
def test_a_script_that_shares_no_code_confirms_the_bound(grouped):
    check_bound = runpy.run_path(str(ROOT / "models" / "check_bound.py"))["check_bound"]
    model = small_model(rows=3000)
    shares, devices = model.publisher.shares, model.by("device") if grouped else None

    def state(totals, by=None):
        limits = [
            totals.revenue >= 1.2,
            *([(by or totals.by).delivery[0] >= 0.45 * shares] if grouped else []),
        ]
        return totals.revenue + cp.sum(cp.log1p(totals.quality)), [
            totals.delivery == shares,
            *limits,
        ]

    objective, constraints = state(model, devices)
    model.maximize(objective)
    model.add(constraints[1:])
    plan = model.solve()
    groups = (
        (np.resize(["mobile", "desktop", "mobile"], 3000) == devices.groups[1]).astype(int)
        if grouped
        else None
    )
    inputs = (
        model.scenarios.to_array(),
        model.publisher.penalties,
        CURVE.acceptance,
        CURVE.revenue,
        state,
        groups,
    )
    assert check_bound(plan.prices, *inputs) == pytest.approx(plan.upper_bound, rel=1e-6)
    assert check_bound(1.1 * plan.prices + 0.05, *inputs) > 1.001 * plan.upper_bound
