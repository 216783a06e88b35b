"""The TNO/EAB model of a twisted pair."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_LIGHT_M_S = 3e8
_MU_0_H_M = 4e-7 * np.pi


class Cable(NamedTuple):
    impedance_ohm: float
    velocity_factor: float
    resistance_ohm_m: float
    q_low: float
    q_high: float
    q_x: float
    q_y: float
    loss_angle: float
    q_c: float

    def propagation_per_m(self, hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        """Gamma: a matched line of length L passes exp(-gamma L)."""
        j_omega, speed_m_s = 2j * np.pi * hz, self.velocity_factor * _LIGHT_M_S
        q_s = 1 / (self.q_high**2 * self.q_low)
        skin = j_omega / (self.q_high**2 * 4 * np.pi * self.resistance_ohm_m / _MU_0_H_M)
        shaping = (q_s**2 + skin * self.q_y) / (q_s**2 / self.q_x + skin * self.q_y)
        resistive = 1 - q_s * self.q_x + np.sqrt((q_s * self.q_x) ** 2 + 2 * skin * shaping)
        impedance = j_omega * self.impedance_ohm / speed_m_s + self.resistance_ohm_m * resistive
        dielectric = (1 - self.q_c) * (1 + 1j * hz) ** (-2 * self.loss_angle / np.pi) + self.q_c
        admittance = j_omega / (speed_m_s * self.impedance_ohm) * dielectric
        return np.sqrt(impedance * admittance)


CABLES = {
    "B05a": Cable(105.0694, 0.6976, 0.1871, 1.5315, 0.7415, 1, 0, -0.2356, 1.0016),
    "CAT5": Cable(98, 0.690464, 0.1659, 2.15, 0.85945, 0.5, 0.722636, 0.973846e-3, 0),
    "T05u": Cable(125.636455, 0.729623, 0.18, 1.66605, 0.74, 0.848761, 1.207166, 1.762056e-3, 0),
    "T05b": Cable(132.348256, 0.675449, 0.1705, 1.789725, 0.725776, 0.799306, 1.030832, 5.222e-6, 0),
    "T05h": Cable(98.369783, 0.681182, 0.1708, 1.7, 0.65, 0.777307, 1.5, 3.02393e-3, 0),
}
