"""Agents that choose gains and Lyapunov weights, and the solvers that they use."""

from .base import Agent, Observation
from .baselines.classical import BlackHoleAgent, CmaAgent, EvolutionAgent, GreedyAgent
from .baselines.constant import ConstantAgent, tune_constant
from .baselines.foresight import ForesightAgent
from .baselines.gain_schedule import GainScheduleAgent
from .baselines.gradient import GradientAgent
from .baselines.linearised import LinearisedAgent
from .baselines.schedule import ScheduleAgent
from .baselines.simple import FixedAgent, RandomAgent
from .design.commissioning.procedure import Commissioning
from .design.decision import Decision, Situation
from .design.modes import Conditional, Parallel, Periodic, Supervisory
from .design.quantum_decision import QuantumDecision
from .design.settings import Search, Stability
from .identification.comparison import Comparison
from .identification.fit import Fit, fit
from .identification.process_plant import identify_process, plant_from_log
from .quantum import QuantumCoDesignAgent
from .registry import make_agent
from .rl import PolicyAgent
from .rl.external.agent import ExternalAgent
from .rl.warm_start import train
from .solvers import (
    AerEngine,
    DimodSolver,
    ExhaustiveSolver,
    Ising,
    LocalSearchSolver,
    MilpSolver,
    QaoaSolver,
    QiteResult,
    QiteSolver,
    Qubo,
    RandomSolver,
    Solver,
    make_solver,
    varqite,
)
from .tuning.log_tuning import Advice, AdviceRejectedError, add_input_dynamics, advise
from .tuning.online.gym import tune_env
from .tuning.online.tuner import Tuner

__all__ = [
    "Advice",
    "AdviceRejectedError",
    "AerEngine",
    "Agent",
    "BlackHoleAgent",
    "CmaAgent",
    "Commissioning",
    "Comparison",
    "Conditional",
    "ConstantAgent",
    "Decision",
    "DimodSolver",
    "EvolutionAgent",
    "ExhaustiveSolver",
    "ExternalAgent",
    "Fit",
    "FixedAgent",
    "ForesightAgent",
    "GainScheduleAgent",
    "GradientAgent",
    "GreedyAgent",
    "Ising",
    "LinearisedAgent",
    "LocalSearchSolver",
    "MilpSolver",
    "Observation",
    "Parallel",
    "Periodic",
    "PolicyAgent",
    "QaoaSolver",
    "QiteResult",
    "QiteSolver",
    "QuantumCoDesignAgent",
    "QuantumDecision",
    "Qubo",
    "RandomAgent",
    "RandomSolver",
    "ScheduleAgent",
    "Search",
    "Situation",
    "Solver",
    "Stability",
    "Supervisory",
    "Tuner",
    "add_input_dynamics",
    "advise",
    "fit",
    "identify_process",
    "make_agent",
    "make_solver",
    "plant_from_log",
    "train",
    "tune_constant",
    "tune_env",
    "varqite",
]
