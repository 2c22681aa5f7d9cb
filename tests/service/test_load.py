"""What the service does with more than it can take, and with jobs that can share a batch."""

import asyncio
import time

import httpx
import pytest
from programs import serving, until
from scenes import lines_of

from gpuaslt.run.settings import EngineSettings
from gpuaslt.service import groups
from gpuaslt.service.metrics import Metrics, shared_rows
from gpuaslt.service.requests import RefusalError


class Clock:
    """Each batch takes as long as the test says."""

    def __init__(self, work):
        self.now_s, self.batch_s, self._work = time.monotonic(), 0.0, work

    def monotonic(self):
        return self.now_s

    def work(self, group, turns):
        self.now_s += self.batch_s
        return self._work(group, turns)


def test_an_overloaded_worker_refuses_newcomers_keeps_its_streams_and_recovers(table, monkeypatch):
    clock, frames = Clock(groups._Group._work), []
    monkeypatch.setattr(groups, "time", clock)
    monkeypatch.setattr(groups._Group, "_work", lambda group, turns: clock.work(group, turns))
    hub, settings = groups.Hub("auto", 8, Metrics(shared_rows(1)), print), EngineSettings(table.array, {})

    async def is_refused():
        try:
            async with hub.stream(settings, table.rate, 8, "newcomer"):
                return False
        except RefusalError as error:
            return error.status == 503

    async def serve():
        async with hub.stream(settings, table.rate, 8, "first") as stream:
            lines, refusals = stream.lines(), []
            for index, batch_s in enumerate([0.01] * 5 + [2.0] + [0.01] * 4 + [0.3] * 10 + [0.1] * 10):
                clock.batch_s = batch_s
                await stream.put(table.audio[1600 * index :][:1600])
                frames.extend(await anext(lines))
                refusals.append(await is_refused())
                clock.now_s += 0.2 * (batch_s < 0.3)
            stream.end()
            frames.extend([line async for own in lines for line in own])
        return refusals

    refusals = asyncio.run(serve())
    assert not any(refusals[:13]) and all(refusals[15:20]) and not any(refusals[25:])
    assert lines_of("\n".join(frames)) == table.frames()


@pytest.mark.parametrize("query", ["", "?hindsight=1"])
def test_jobs_that_wait_together_each_get_their_own_result(table, query):
    body = table.wav.read_bytes()
    with serving(*table.flags) as address, httpx.Client(base_url=f"http://{address}/v1/", timeout=60) as client:
        bodies = [body, body[: len(body) // 2], b"no audio", body, body[: len(body) // 3], body]
        jobs = [f"jobs/{client.post(f'jobs{query}', content=one).json()['id']}" for one in bodies]
        until(lambda: all(client.get(job).json()["state"] in ("done", "failed") for job in jobs))
        assert [client.get(job).json()["state"] for job in jobs] == ["done"] * 2 + ["failed"] + ["done"] * 3
        for job, own in zip(jobs[:2] + jobs[3:], bodies[:2] + bodies[3:]):
            assert lines_of(client.get(f"{job}/result").text) == lines_of(
                client.post(f"track{query}", content=own).text
            )
