"""Long seeded streams in which binders, flaws, changes and ways of reporting are drawn together."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fdxd import Channel, Profile
from fdxd.model.checks import ESTIMATED, WAYS
from fdxd.model.frozen import altered
from fdxd_tools.synthetic.binder import Binder
from fdxd_tools.synthetic.estimate import Estimator

SPACING_HZ = 51750.0
CHANGES = ("echo", "stub", "moved pair", "rough", "narrow", "line")


class Sent(NamedTuple):
    """One estimate of every tone."""

    updates: list  # of (arrays, active, tone_step); the first of all is the snapshot
    true: Channel
    stated: dict  # by direction, the variance that its errors would have without flaws
    is_hidden: bool  # a change has not been shown by enough clean estimates yet
    story: str


def complex_normal(rng, shape):
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * np.float32(0.5**0.5)


@dataclass(frozen=True)
class Mix:
    seed: int
    lines: int
    tones: int
    is_wired: bool
    steps: tuple  # the tone step of each direction
    rotates: bool
    width: int  # tones in one update
    smoothing: bool
    align_phases: bool
    phases_move: bool
    alike: int  # errors are alike on so many tones
    repeating: float  # the share of their variance that is the same in each estimate
    impulse_share: float
    bad_tones: int
    drift_rad: float  # from one estimate to the next

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng([seed, 0])

        def pick(*options):
            return options[rng.integers(len(options))]

        smoothing = pick(True, True, True, False)
        steps = pick((1, 1), (1, 1), (2, 2), (4, 4), (1, 4), (8, 8)) if smoothing else (1, 1)
        width = pick(4096, 4096, 128, 24) if steps == (1, 1) else pick(4096, 4096, 256)
        align_phases = pick(True, False)
        return cls(
            seed=seed,
            lines=pick(2, 3, 4, 4, 6, 10),
            tones=pick(401, 768, 1025),
            is_wired=pick(True, False),
            steps=steps,
            rotates=pick(True, False),
            width=width,
            smoothing=smoothing,
            align_phases=align_phases,
            phases_move=align_phases and width == 4096 and pick(True, False),
            alike=pick(1, 1, 1, 3, 8),
            repeating=pick(0, 0, 0, 0.5),
            # Only smoothing guards against these two.
            impulse_share=pick(0, 0.2) * smoothing,
            bad_tones=pick(0, 0, 3) * smoothing,
            drift_rad=pick(0, 0, 3e-4),
        )

    @property
    def profile(self):
        keys = {"smoothing": self.smoothing, "align_phases": self.align_phases}
        return Profile(averaging=32, probes=64, error_floor_db=-40, **keys)

    def stream(self, count):
        """The cable changes in the first three quarters, and is then left to be learnt."""
        rng = np.random.default_rng([self.seed, 1])
        cable = _Cable(self, rng)
        shape = cable.start.h_up.shape
        lasting = {way: complex_normal(rng, shape) for way in WAYS}
        bad = rng.choice(self.tones, self.bad_tones, replace=False)
        unseen = 0  # clean estimates in a row, before the last change must be believed
        for index in range(count):
            is_stormy = 4 < index < 0.75 * count
            change = rng.choice(CHANGES) if is_stormy and rng.random() < 0.15 else None
            is_hit = is_stormy and rng.random() < self.impulse_share
            unseen = max(unseen, cable.change(change))
            unseen = 2 * bool(unseen) if is_hit else max(unseen - 1, 0)
            true = cable.after(index)
            # A line that is away is not measured.
            is_measured = cable.active & cable.active[:, None]
            seen = altered(true, h_up=true.h_up * is_measured, h_down=true.h_down * is_measured)
            stated = {way: Estimator(64, -40).variance(seen, way) for way in WAYS}
            estimate = {}
            for way in WAYS:
                fresh = complex_normal(rng, shape)
                error = self.repeating**0.5 * lasting[way] + (1 - self.repeating) ** 0.5 * fresh
                error = sum(np.roll(error, shift, 0) for shift in range(self.alike)) / self.alike**0.5
                error[bad] = 30 * complex_normal(rng, error[bad].shape)
                if is_hit:
                    error += 10 * complex_normal(rng, shape)
                h = getattr(true, f"h_{way}") + np.sqrt(stated[way])[:, :, None] * error
                h *= is_measured
                estimate[f"h_{way}"] = (h * self._phases(rng, true.tone, way)).astype(np.complex64)
            story = f"{index}: {change or 'no'} change, {'an' if is_hit else 'no'} impulse"
            yield Sent(self._updates(true, estimate, index), true, stated, bool(unseen), story)

    def _phases(self, rng, tone, way):
        if not self.phases_move:
            return 1
        phase_rad, delay_ns = rng.standard_normal((2, self.lines))
        factors = np.exp(1j * (phase_rad + 2e-9 * np.pi * SPACING_HZ * tone[:, None] * delay_ns))
        return factors[:, :, None] if way == "down" else factors[:, None, :]

    def _updates(self, true, estimate, index):
        if not index:
            step = min(self.steps)
            return [({name: a[::step] for name, a in (true.arrays() | estimate).items()}, None, step)]
        updates = []
        for start in range(0, self.tones, self.width):
            for step in sorted(set(self.steps)):
                rows = np.s_[start + index * self.rotates % step : start + self.width : step]
                names = [name for name, own in zip(ESTIMATED, self.steps, strict=True) if own == step]
                arrays = {"tone": true.tone[rows]} | {name: estimate[name][rows] for name in names}
                if len(arrays["tone"]):
                    updates.append((arrays, true.active, step))
        return updates


class _Cable:
    def __init__(self, mix, rng):
        self.mix, self.rng = mix, rng
        lengths_m = tuple(np.sort(rng.uniform(25, 130, mix.lines)))
        self.binder = Binder(lengths_m, seed=mix.seed, fext_db=rng.uniform(4, 12))
        if mix.is_wired:
            self.binder = replace(self.binder, stubs=1, stub_m=15, late_echo_ns=150)
        self.start = self.binder.channel(rng.integers(43, 2500) + np.arange(mix.tones, dtype=np.int32))
        self.factor = np.ones(self.start.h_down.shape, complex)  # downstream; the upstream is its transpose
        self.velocity_rad = mix.drift_rad * rng.standard_normal((mix.lines, mix.lines))
        self.active = np.ones(mix.lines, bool)
        self.is_rough = False

    def change(self, kind):
        """Returns how many clean estimates it takes to be sure of it."""
        rng, (tones, lines, _) = self.rng, self.factor.shape
        hz = SPACING_HZ * self.start.tone[:, None, None]
        line, is_comb = rng.integers(lines), max(self.mix.steps) > 1
        if kind == "echo":
            turns = hz * rng.uniform(50e-9, 400e-9) + rng.random((lines, lines))
            self.factor = 1 + rng.choice([0.03, 0.1]) * (1 - np.eye(lines)) * np.exp(-2j * np.pi * turns)
        elif kind == "stub":
            stub = 1 / (1 + np.tanh((3e-3 + 2j * np.pi * hz / 2e8) * rng.uniform(1, 8)) / 2)
            self.factor = np.where(np.arange(lines)[:, None] == line, stub, 1) * np.ones(lines)
        elif kind == "moved pair":
            self.factor[:, :, line] *= 0.8 * np.exp(0.5j * rng.standard_normal(lines))
        elif kind == "rough" and not is_comb:  # a comb cannot see what lies between its tones
            self.factor *= 1 + 0.05 * np.exp(2j * np.pi * rng.random(self.factor.shape))
        elif kind == "narrow" and not is_comb:
            first = rng.integers(tones - 12)
            self.factor[first : first + 12] *= 1 + 0.05 * rng.standard_normal((lines, lines))
        elif kind == "line":
            self.active = np.arange(lines) != (line if self.active.all() else -1)
        else:
            return 0
        undoes_roughness = self.is_rough and kind in ("echo", "stub")
        self.is_rough = kind == "rough" or (self.is_rough and not undoes_roughness)
        # In a band, a change of an NT's own path may pass for its phase until it is seen again.
        may_be_a_phase = self.mix.align_phases and self.mix.width < tones and kind != "line"
        return 2 if kind == "rough" or undoes_roughness or may_be_a_phase else 1

    def after(self, estimates):
        factor = self.factor * np.exp(1j * self.velocity_rad * estimates)
        matrices = {"h_up": self.start.h_up * factor.mT, "h_down": self.start.h_down * factor}
        return altered(self.start, active=self.active, **matrices)
