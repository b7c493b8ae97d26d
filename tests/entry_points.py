"""One small problem, and a way to hand it to each public entry point.

Its numbers are whole, so that every dtype holds them exactly.
"""

import numpy as np

import hpsmooth as hs
from hpsmooth.compat import ckbs, filterpy, pykalman, simdkalman

STEPS = 12
MODEL = {
    "transition": [[1, 1], [0, 1]],
    "transition_cov": [[2, 1], [1, 3]],
    "observation": [[1, 0], [1, 2]],
    "observation_cov": [[4, 1], [1, 2]],
    "initial_mean": [1, 0],
    "initial_cov": [[9, 2], [2, 5]],
}
ARRAYS = {
    **MODEL,
    "z": np.random.default_rng(0).integers(0, 9, (STEPS, 2)),
    "upper": [5, 2],
    "row": [[1, 1]],
}


def clean():
    return {name: np.array(value, float) for name, value in ARRAYS.items()}


def model_of(given, **changes):
    return hs.Model(**{**{name: given[name] for name in MODEL}, **changes})


def limits(given):
    return [hs.Bounds(upper=given["upper"]), hs.LinearConstraint(given["row"], given.get("low", 2))]


def smooth(given, **options):
    return hs.smooth(model_of(given), given["z"], **options).states


def functions(given):
    A, H = (np.array(given[name], float) for name in ("transition", "observation"))
    return model_of(given, transition=lambda x, u: x @ A.T, observation=lambda x, u: x @ H.T)


def stream(model, z, **options):
    estimator = hs.MovingHorizon(model, 3, **options)
    return np.array([estimator.update(row).state for row in z])


def many(given, **options):
    return hs.smooth_many(model_of(given), [given["z"]] * 9, workers=1, **options).states[-1]


def validate(given):
    found = hs.cross_validate(
        model_of(given), given["z"], vary="transition_cov", candidates=[0.01, 1], folds=3
    )
    return found.result.states


def with_pykalman(given):
    names = ("transition", "observation", "transition_cov", "observation_cov")
    kf = pykalman.KalmanFilter(
        *(given[name] for name in names), None, None, given["initial_mean"], given["initial_cov"]
    )
    return kf.smooth(given["z"])[0]


def with_filterpy(given):
    kf = filterpy.KalmanFilter(2, 2)
    kf.F, kf.Q, kf.H, kf.R, kf.x, kf.P = (given[name] for name in MODEL)
    return kf.batch_filter(given["z"])[0].reshape(-1, 2)


def filterpy_steps(given):
    kf = filterpy.KalmanFilter(2, 2)
    kf.F, kf.Q, kf.H, kf.R, kf.x, kf.P = (given[name] for name in MODEL)
    kf.B = given["observation"]
    means = kf.batch_filter(given["z"], us=given["z"], saver=filterpy.Saver(kf))[0]
    return np.vstack([means, kf.residual_of(given["upper"]), kf.measurement_of_state(kf.x)])


def with_simdkalman(given):
    kf = simdkalman.KalmanFilter(*(given[name] for name in list(MODEL)[:4]))
    prior = {"initial_value": given["initial_mean"], "initial_covariance": given["initial_cov"]}
    return kf.smooth([given["z"]], **prior).states.mean[0]


# Each gives the states, (STEPS, 2).
ESTIMATORS = {
    "smooth": smooth,
    "kalman": lambda given: smooth(given, method="kalman"),
    "constrained": lambda given: smooth(given, constraints=limits(given)),
    "L1": lambda given: smooth(given, observation_loss=hs.L1()),
    "Huber": lambda given: smooth(given, transition_loss=hs.Huber(0.3)),
    "GroupL1": lambda given: smooth(given, transition_loss=hs.GroupL1(), tol=1e-10),
    "StudentT": lambda given: smooth(given, observation_loss=hs.StudentT(4), tol=1e-10),
    "admm": lambda given: smooth(given, constraints=limits(given), solver="admm"),
    "nonlinear": lambda given: (
        hs.smooth(functions(given), given["z"], constraints=limits(given)).states
    ),
    "kalman_filter": lambda given: hs.kalman_filter(model_of(given), given["z"]).states,
    "extended filter": lambda given: hs.kalman_filter(functions(given), given["z"]).states,
    "smooth_many": many,
    "smooth_many, constrained": lambda given: many(given, constraints=limits(given)),
    "MovingHorizon": lambda given: stream(model_of(given), given["z"]),
    "MovingHorizon, constrained": lambda given: stream(
        model_of(given), given["z"], constraints=limits(given)
    ),
    "MovingHorizon, nonlinear": lambda given: stream(functions(given), given["z"]),
    "cross_validate": validate,
    "pykalman": with_pykalman,
    "filterpy": with_filterpy,
    "simdkalman": with_simdkalman,
}


def continuous(given):
    model = hs.models.continuous(
        given["transition"],
        given["upper"][::-1],
        diffusion_cov=given["transition_cov"],
        observation=given["observation"],
        observation_cov=given["observation_cov"],
    )
    return model.transition_cov


def kinematic(given):
    covariances = {"intensity": given["initial_cov"], "observation_cov": given["observation_cov"]}
    return hs.models.kinematic(given["upper"][::-1], dims=2, **covariances).transition_cov


def fit(given):
    found = hs.fit(model_of(given), given["z"], free={"observation_cov": "scale"})
    return found.model.observation_cov


def stage_factor(kind, given):
    A, Q, R = ([given[name]] for name in ("transition", "observation_cov", "transition_cov"))
    factor = kind(A, A, Q * 2, R, given["initial_cov"], D=given["row"])
    return factor.solve(given["z"][:2], given["row"], given["row"], given["upper"], [1])[0]


def tridiagonal(given):
    factor = hs.linalg.TridiagonalFactor([given["initial_cov"]] * 2, [given["transition"]])
    return factor.solve(given["z"][:2])


def with_ckbs(given):
    g, nothing = given["observation"], np.zeros((0, 2))
    dg, qinv = (np.stack([np.asarray(given[n])] * 2, 2) for n in ("transition", "initial_cov"))
    return ckbs.ckbs_affine(20, 1e-6, given["z"][:2], nothing, g, g, nothing, dg, dg, qinv, qinv)[0]


# Each gives some array.
OTHERS = {
    "log_likelihood": lambda given: hs.log_likelihood(model_of(given), given["z"]),
    "fit": fit,
    "sample": lambda given: model_of(given).sample(3, 0, initial_state=given["upper"])[1],
    "inputs": lambda given: (
        hs.smooth(
            model_of(given, control=given["observation"], transition_offset=given["upper"]),
            given["z"],
            inputs=given["z"],
            initial_guess=given["z"],
        ).states
    ),
    "Diagonal": lambda given: (
        hs.smooth(
            model_of(given, observation_cov=hs.Diagonal(given["initial_cov"])), given["z"][:2]
        ).states
    ),
    "continuous": continuous,
    "kinematic": kinematic,
    "loss": lambda given: hs.Huber()(given["z"]),
    "InformationFactor": lambda given: stage_factor(hs.linalg.InformationFactor, given),
    "RiccatiFactor": lambda given: stage_factor(hs.linalg.RiccatiFactor, given),
    "TridiagonalFactor": tridiagonal,
    "filterpy's steps": filterpy_steps,
    "ckbs": with_ckbs,
}
EVERYTHING = {**ESTIMATORS, **OTHERS}
