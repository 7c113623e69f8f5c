"""Compiled contractions of the ansatz as an exact matrix product state.

A CNOT ladder passes one bit from each qubit to the next, so a bond holds ``reps`` bits. An
environment is a matrix over (bra bond, ket bond), stored flat. ``bond`` is a tuple as long as the
bond dimension: its length is part of its type, so the compiler unrolls the small loops.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....common.runtime.compilation import jit_inline, jit_kernel
from ....common.validation import Floats

Array = NDArray[Any]  # real or complex, as the gates are
Bond = tuple[int, ...]


@jit_kernel
def fill_tensors(gates: Array, tensors: Array) -> None:
    """Fill ``tensors[site, variant, bit, left, right]`` from ``gates[layer, site, variant]``.

    Variant 0 is the site itself; the others are its derivatives with respect to each angle.
    """
    layers, sites, axis_count = gates.shape[0], gates.shape[1], gates.shape[2] - 1
    for site in range(sites):
        for variant in range(layers * axis_count + 1):
            derivative_layer, axis = (variant - 1) // axis_count, (variant - 1) % axis_count + 1
            for left in range(tensors.shape[3]):
                for right in range(tensors.shape[4]):
                    amplitude, input_bit = 1.0, 0
                    for layer in range(layers - 1):
                        before_cnot = ((left ^ right) >> layer) & 1
                        gate_variant = axis if layer == derivative_layer else 0
                        amplitude *= gates[layer, site, gate_variant, before_cnot, input_bit]
                        input_bit = (right >> layer) & 1
                    gate_variant = axis if layers - 1 == derivative_layer else 0
                    for bit in range(2):
                        last = gates[layers - 1, site, gate_variant, bit, input_bit]
                        tensors[site, variant, bit, left, right] = amplitude * last


@jit_inline
def _fill_transfers(tensors: Array, identity_maps: Array, z_maps: Array, bond: Bond) -> None:
    """Fill each site's transfer matrices: for the identity, and for the operator Z."""
    d = len(bond)
    for site in range(len(tensors)):
        for a in range(d):
            for b in range(d):
                for c in range(d):
                    for e in range(d):
                        zero = np.conj(tensors[site, 0, 0, a, c]) * tensors[site, 0, 0, b, e]
                        one = np.conj(tensors[site, 0, 1, a, c]) * tensors[site, 0, 1, b, e]
                        identity_maps[site, a * d + b, c * d + e] = zero + one
                        z_maps[site, a * d + b, c * d + e] = zero - one


@jit_inline
def _apply_transfer(
    source: Array, first: int, stop: int, transfer: Array, target: Array, bond: Bond
) -> None:
    """Multiply the environments in rows ``first:stop`` by ``transfer``, to cross one site."""
    size = len(bond) ** 2
    for row in range(first, stop):
        for q in range(size):
            total = source[row, 0] * transfer[0, q]
            for p in range(1, size):
                total += source[row, p] * transfer[p, q]
            target[row, q] = total


@jit_inline
def _sweep_left_to_right(
    h: Floats,
    J: Floats,
    identity_maps: Array,
    z_maps: Array,
    lefts: Array,
    z_products: Array,
    bond: Bond,
) -> None:
    """Fill each site's left environments, one row per bond index of H's matrix product operator.

    Row ``j < n`` holds the partial terms that end with Z_j, row ``n`` the identity, and row
    ``n + 1`` the completed terms.
    """
    n, size = len(h), len(bond) ** 2
    for row in range(n + 2):
        for q in range(size):
            lefts[0, row, q] = 0
        lefts[0, row, 0] = h[row] if row < n else 1.0 if row == n else 0.0
    for site in range(n):
        _apply_transfer(lefts[site], site + 1, n + 2, identity_maps[site], lefts[site + 1], bond)
        _apply_transfer(lefts[site], site, site + 1, z_maps[site], z_products, bond)
        _apply_transfer(lefts[site], n, n + 1, z_maps[site], z_products, bond)
        for q in range(size):
            lefts[site + 1, n + 1, q] += z_products[site, q]
        for row in range(site + 1, n):
            for q in range(size):
                lefts[site + 1, row, q] += J[site, row] * z_products[n, q]


@jit_inline
def _sweep_right_to_left(
    J: Floats, identity_maps: Array, z_maps: Array, rights: Array, coupling_sums: Array, bond: Bond
) -> None:
    """Fill the right environments, whose contraction with the left ones gives the energy."""
    n, size = len(J), len(bond) ** 2
    for q in range(size):
        rights[n, n, q], rights[n, n + 1, q] = 0, 1
    for site in range(n - 1, -1, -1):
        for q in range(size):
            coupling_sums[site, q] = 0
        for row in range(site + 1, n):
            for q in range(size):
                coupling_sums[site, q] += J[site, row] * rights[site + 1, row, q]
        _apply_transfer(
            rights[site + 1], site + 1, n + 2, identity_maps[site].T, rights[site], bond
        )
        for p in range(size):
            rights[site, site, p] = 0
            for q in range(size):
                rights[site, site, p] += z_maps[site, p, q] * rights[site + 1, n + 1, q]
                rights[site, n, p] += z_maps[site, p, q] * coupling_sums[site, q]


@jit_inline
def _fill_local_hamiltonian(
    site: int, lefts: Array, rights: Array, coupling_sums: Array, local: Array, bond: Bond
) -> None:
    """Fill the effective Hamiltonian of the tensor at ``site``, for each value of its bit."""
    n, size = len(coupling_sums), len(bond) ** 2
    for p in range(size):
        for q in range(size):
            local[0, p, q] = 0
    for row in range(site + 1, n + 2):
        for p in range(size):
            for q in range(size):
                local[0, p, q] += lefts[site, row, p] * rights[site + 1, row, q]
    for p in range(size):
        for q in range(size):
            with_z = lefts[site, site, p] * rights[site + 1, n + 1, q]
            with_z += lefts[site, n, p] * coupling_sums[site, q]
            local[1, p, q] = local[0, p, q] - with_z
            local[0, p, q] += with_z


@jit_inline
def _contract_derivatives(
    tensor: Array, variant: int, local: Array, bond: Bond
) -> tuple[float, float]:
    """Return the real parts of <derivative|H|state> and <derivative|H|derivative>."""
    d = len(bond)
    mixed = pure = 0.0
    for bit in range(2):
        for a in range(d):
            for c in range(d):
                bra = 0 * local[0, 0, 0]
                for b in range(d):
                    for e in range(d):
                        entry = local[bit, b * d + a, e * d + c]
                        bra += np.conj(tensor[variant, bit, b, e]) * entry
                mixed += (bra * tensor[0, bit, a, c]).real
                pure += (bra * tensor[variant, bit, a, c]).real
    return mixed, pure


@jit_inline
def _absorb_environments(
    tensor: Array, left: Array, right: Array, bras: Array, kets: Array, bond: Bond
) -> None:
    """Contract each variant with the identity environments: bras with left, kets with right."""
    d = len(bond)
    for variant in range(len(tensor)):
        for bit in range(2):
            for b in range(d):
                for c in range(d):
                    bra = ket = 0 * left[0]
                    for x in range(d):
                        bra += left[x * d + b] * np.conj(tensor[variant, bit, x, c])
                        ket += right[c * d + x] * tensor[variant, bit, b, x]
                    bras[variant, (bit * d + b) * d + c] = bra
                    kets[variant, (bit * d + b) * d + c] = ket


@jit_inline
def _fill_derivative_environments(
    tensor: Array, bras: Array, kets: Array, opened: Array, closing: Array, bond: Bond
) -> None:
    """Fill, for each angle of a site, the environments with its derivative in bra and in ket."""
    d = len(bond)
    for angle in range(len(tensor) - 1):
        for a in range(d):
            for b in range(d):
                bra = ket = 0 * bras[0, 0]
                for bit in range(2):
                    for x in range(d):
                        bra += bras[angle + 1, (bit * d + x) * d + a] * tensor[0, bit, x, b]
                        conjugate = np.conj(tensor[0, bit, a, x])
                        ket += kets[angle + 1, (bit * d + b) * d + x] * conjugate
                opened[angle, a * d + b], closing[angle, a * d + b] = bra, ket


@jit_inline
def _dot_rows(first: Array, i: int, second: Array, j: int, size: int) -> Any:
    total = first[i, 0] * second[j, 0]
    for q in range(1, size):
        total += first[i, q] * second[j, q]
    return total


@jit_inline
def _fill_metric(
    tensors: Array,
    identity_maps: Array,
    lefts: Array,
    rights: Array,
    metric: Floats,
    scratch: tuple[Array, ...],
    bond: Bond,
) -> None:
    """Fill ``metric`` in one sweep, gate_variant propagates an open environment for each angle."""
    n, site_angles, size = len(tensors), tensors.shape[1] - 1, len(bond) ** 2
    opened, closing, bras, kets, phases = scratch
    zero = n - n  # For a literal, Numba would compile the helpers once more.
    for site in range(n):
        current, following = opened[site % 2], opened[1 - site % 2]
        _absorb_environments(
            tensors[site], lefts[site, n], rights[site + 1, n + 1], bras, kets, bond
        )
        _fill_derivative_environments(
            tensors[site], bras, kets, following[site * site_angles :], closing, bond
        )
        _apply_transfer(current, zero, site * site_angles, identity_maps[site], following, bond)
        for b in range(site_angles):
            # <state|derivative> is imaginary; its square removes the change of global phase.
            phases[site, b] = _dot_rows(bras, zero, kets, b + 1, 2 * size).imag
            for a in range(b + 1):
                value = _dot_rows(bras, a + 1, kets, b + 1, 2 * size).real
                value -= phases[site, a] * phases[site, b]
                metric[a * n + site, b * n + site] = metric[b * n + site, a * n + site] = value
            for a in range(site_angles):
                for other in range(site):
                    value = _dot_rows(current, other * site_angles + a, closing, b, size).real
                    value -= phases[other, a] * phases[site, b]
                    metric[a * n + other, b * n + site] = value
                    metric[b * n + site, a * n + other] = value


@jit_kernel
def fill_geometry(
    gates: Array,
    h: Floats,
    J: Floats,
    bond: Bond,
    metric: Floats,
    gradient: Floats,
    curvature: Floats,
    energy: Floats,
) -> None:
    """Fill the last four arrays for each state in ``gates``; the energy has no offset."""
    n, d, size, site_angles = len(h), len(bond), len(bond) ** 2, gradient.shape[1] // len(h)
    tensors = np.empty((n, site_angles + 1, 2, d, d), gates.dtype)
    identity_maps = np.empty((n, size, size), gates.dtype)
    z_maps = np.empty((n, size, size), gates.dtype)
    local = np.empty((2, size, size), gates.dtype)
    lefts = np.empty((n + 1, n + 2, size), gates.dtype)
    rights = np.empty((n + 1, n + 2, size), gates.dtype)
    z_products = np.empty((n + 1, size), gates.dtype)
    coupling_sums = np.empty((n, size), gates.dtype)
    opened = np.empty((2, n * site_angles, size), gates.dtype)
    closing = np.empty((site_angles, size), gates.dtype)
    bras = np.empty((site_angles + 1, 2 * size), gates.dtype)
    kets = np.empty((site_angles + 1, 2 * size), gates.dtype)
    phases = np.empty((n, site_angles))
    scratch = opened, closing, bras, kets, phases
    for state in range(len(gates)):
        fill_tensors(gates[state], tensors)
        _fill_transfers(tensors, identity_maps, z_maps, bond)
        _sweep_left_to_right(h, J, identity_maps, z_maps, lefts, z_products, bond)
        _sweep_right_to_left(J, identity_maps, z_maps, rights, coupling_sums, bond)
        _fill_metric(tensors, identity_maps, lefts, rights, metric[state], scratch, bond)
        energy[state] = _dot_rows(lefts[n], n + 1, rights[n], n + 1, size).real
        for site in range(n):
            _fill_local_hamiltonian(site, lefts, rights, coupling_sums, local, bond)
            for angle in range(site_angles):
                mixed, pure = _contract_derivatives(tensors[site], angle + 1, local, bond)
                gradient[state, angle * n + site] = 2 * mixed
                curvature[state, angle * n + site] = 2 * pure - energy[state] / 2
