"""What upgrade.py sends, and what must become of it."""

import json
import random
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from credentials import Credentials

LIMIT = 20
BODY_BYTES = 1024
# The clients send at most 1,200 requests a second, so this lasts for over a minute.
PLANNED = 100_000
# HTTP/1.1, TLS and HTTP/2, each kept and new.
KINDS_OF_CONNECTION = 6


@dataclass(frozen=True)
class Case:
    """A kind of request. Each of its headers names one caller, who is admitted `allowed` times and then refused."""

    name: str
    path: str
    headers: list[str]
    allowed: int = PLANNED
    status: int = 401
    reason: str = ""

    @property
    def is_counted(self) -> bool:
        return len(self.headers) > 1

    def header(self, turn: int, chance: random.Random) -> str:
        """Callers come and go, and overlap. So at any moment some are half way through their count. The first never leaves."""
        if not self.is_counted or turn % 8 == 0:
            return self.headers[0]
        return self.headers[(turn + chance.randrange(15 * LIMIT)) // (3 * self.allowed)]


@dataclass(frozen=True)
class Request:
    case: Case
    header: str
    length: int

    def line(self, request_id: str) -> str:
        name, value = self.header.split(": ", 1)
        planned = {"method": "POST" if self.length else "GET", "path": self.case.path, "length": self.length}
        return json.dumps(planned | {"headers": {name: value, "X-Id": request_id}}) + "\n"


@dataclass(frozen=True)
class Answer:
    """A status of 0 is no answer, and the body then says why."""

    id: str
    connection: str
    status: int
    process: str
    body: str


def make_cases(credentials: Credentials, keys: dict[str, str]) -> list[Case]:
    """upgrade.py revokes the second, third and fourth token."""
    tokens = credentials.jwts(PLANNED // 20)
    callers = [f"X-Caller: {index}" for index in range(PLANNED // LIMIT)]
    return [
        Case("token bucket", "/bucket", callers, LIMIT, 429, "rate_limited"),
        Case("sliding window", "/window", callers, LIMIT, 429, "rate_limited"),
        Case("single-use token", "/once", tokens, 1, reason="replayed"),
        Case("good token", "/token", tokens[:1]),
        Case("token revoked in Redis", "/token", tokens[1:2], 0, reason="revoked"),
        Case("user revoked in Redis", "/token", tokens[2:3], 0, reason="revoked"),
        Case("token revoked in a file", "/token", tokens[3:4], 0, reason="revoked"),
        *(Case(name, "/key", [f"X-API-Key: {key}"]) for name, key in keys.items()),
    ]


def make_plan(cases: list[Case]) -> dict[str, Request]:
    """By id, in the order of sending. Seeded, since in a fixed order a client could keep meeting the same case."""
    chance = random.Random(1)
    plan: dict[str, Request] = {}
    for turn in range(PLANNED // len(cases)):
        for case in chance.sample(cases, len(cases)):
            plan[str(len(plan))] = Request(case, case.header(turn, chance), chance.choice([0, BODY_BYTES]))
    return plan


class Outcome:
    """What became of the requests that were sent."""

    def __init__(self, plan: dict[str, Request], answers: list[Answer]) -> None:
        self.plan, self.answers = plan, answers
        self.by_caller: dict[tuple[str, str], list[Answer]] = defaultdict(list)
        for answer in answers:
            request = plan[answer.id]
            self.by_caller[request.case.name, request.header].append(answer)

    def wrong_answers(self) -> Iterator[str]:
        for answer in self.answers:
            request = self.plan[answer.id]
            is_served = (answer.status, answer.body) == (200, f"{answer.id} {request.length}")
            is_refused = request.case.reason and answer.status == request.case.status and f'"{request.case.reason}"' in answer.body
            if not (is_served or is_refused):
                yield f"{request.case.name}: {answer}"

    def wrong_deliveries(self, seen: list[str], others: list[str]) -> Iterator[str]:
        """`others` were admitted too, but are not in the plan."""
        due, delivered = Counter(others + [answer.id for answer in self.answers if answer.status == 200]), Counter(seen)
        for request_id in due | delivered:
            if delivered[request_id] != due[request_id]:
                yield f"the backend saw request {request_id} {delivered[request_id]} times, not {due[request_id]}"

    def wrong_counts(self) -> Iterator[str]:
        for answers in self.by_caller.values():
            case = self.plan[answers[0].id].case
            admitted, due = Counter(answer.process for answer in answers if answer.status == 200), min(case.allowed, len(answers))
            if admitted.total() != due:
                yield f"{case.name}: one caller was admitted {admitted.total()} times, not {due}: {dict(admitted)}"

    def gaps(self, cases: list[Case], before: str, after: str, beside: str) -> Iterator[str]:
        """What the load failed to try when one process took over from another. Without it, a pass would prove nothing."""
        for process in (before, after, beside):
            answers = [answer for answer in self.answers if answer.process == process]
            if len({(answer.connection, self.plan[answer.id].length) for answer in answers}) < 2 * KINDS_OF_CONNECTION:
                yield f"{process} did not get a GET and a POST on each kind of connection"
            if len({self.plan[answer.id].case.name for answer in answers}) < len(cases):
                yield f"{process} did not get each kind of request"

        for case in cases:
            # A limit is to be used up by all three together. A token is to be used at one, and tried at the next.
            admitters = {before, after, beside} if case.allowed > 1 else {before}
            callers = [answers for (name, _), answers in self.by_caller.items() if name == case.name]
            if case.is_counted and not any(admitters <= processes(answers, 200) and after in processes(answers, case.status) for answers in callers):
                yield f"{case.name}: no caller's count spanned {before} and {after}"

    def table(self, names: list[str]) -> str:
        lines = ["| Process | Answered | Admitted | Over a limit | Used or revoked |", "|---|---|---|---|---|"]
        for name in names:
            statuses = Counter(answer.status for answer in self.answers if answer.process == name)
            lines.append(f"| {name} | {statuses.total():,} | {statuses[200]:,} | {statuses[429]:,} | {statuses[401]:,} |")
        return "\n".join(lines)


def processes(answers: list[Answer], status: int) -> set[str]:
    return {answer.process for answer in answers if answer.status == status}
