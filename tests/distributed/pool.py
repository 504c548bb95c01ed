"""Real ranks on 127.0.0.1, which stay up to run one job after another."""

import multiprocessing
import os
import socket
import traceback
from typing import NamedTuple

from teamrl import distributed

# Forking a server that has imported everything makes a launch cost a fraction of a second.
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(
    [
        *("teamrl.cli.training", "teamrl.runs.distributed.folder", "teamrl.runs.reports.report"),
        *("teamrl.solvers.pmm", "teamrl.solvers.paper.stepper", "scipy.optimize", "pytest"),
    ]
)
PATIENCE = 120
LOOPBACK = {
    "MASTER_ADDR": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": next(name for _, name in socket.if_nameindex() if name.startswith("lo")),
    "OMP_NUM_THREADS": "1",
}


class Failure(NamedTuple):
    kind: str
    message: str
    trace: str


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _serve(pipe, environment):
    import torch

    torch.set_num_threads(1)
    os.environ.update(environment)
    with distributed.join() as ranks:
        while job := pipe.recv():
            folder, function, arguments = job
            os.chdir(folder)
            try:
                pipe.send(function(ranks, *arguments))
            except BaseException as error:
                pipe.send(Failure(type(error).__name__, str(error), traceback.format_exc()))
        os._exit(0)


class Pool:
    def __init__(self, count, timeout=30):
        shared = {"WORLD_SIZE": count, "MASTER_PORT": free_port(), "TEAMRL_TIMEOUT": timeout}
        self.count, self.pipes, self.processes = count, [], []
        for rank in range(count):
            ours, theirs = CONTEXT.Pipe()
            settings = LOOPBACK | shared | {"RANK": rank, "LOCAL_RANK": rank}
            environment = {key: str(value) for key, value in settings.items()}
            self.processes.append(CONTEXT.Process(target=_serve, args=(theirs, environment)))
            self.processes[-1].start()
            theirs.close()
            self.pipes.append(ours)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for process in self.processes:
            process.kill()
            process.join()

    def start(self, function, *arguments):
        """Every rank calls `function(ranks, *arguments)`, in the present folder."""
        for pipe in self.pipes:
            pipe.send((os.getcwd(), function, arguments))

    def answer(self, rank):
        assert self.pipes[rank].poll(PATIENCE), f"rank {rank} does not answer"
        return self.pipes[rank].recv()

    def attempt(self, function, *arguments):
        self.start(function, *arguments)
        return [self.answer(rank) for rank in range(self.count)]

    def run(self, function, *arguments):
        answers = self.attempt(function, *arguments)
        traces = [answer.trace for answer in answers if isinstance(answer, Failure)]
        assert not traces, "\n".join(traces)
        return answers

    def refusal(self, function, *arguments):
        """The message of the InputError that every rank must raise."""
        answers = self.attempt(function, *arguments)
        assert all(getattr(a, "kind", "") == "InputError" for a in answers), answers
        assert len({answer.message for answer in answers}) == 1, answers
        return answers[0].message
