"""Sums of floats as long integers, which are exact and so do not depend on the order of terms.

A sum is DIGITS digits of 32 bits, the lowest worth 2 ** -1074. Each is kept in 64 bits, which
leaves room for two thousand million terms before any carry.
"""

import math

import numpy as np

from letkf_mpi.kernels.compiler import kernel

DIGITS = 68
"""The last one counts the terms that are not finite."""
_MASK = 2**32 - 1


@kernel
def accumulate(terms: np.ndarray, group: np.ndarray, digits: np.ndarray) -> None:
    """digits[group[row], quantity] += terms[quantity, row], unless the group is negative."""
    words = terms.view(np.int64)
    for quantity in range(len(terms)):
        for row in range(len(group)):
            g, word = group[row], words[quantity, row]
            exponent = word >> 52 & 0x7FF
            if g < 0:
                continue
            if exponent == 0x7FF:
                digits[g, quantity, DIGITS - 1] += 1
                continue
            mantissa = word & (2**52 - 1) | (2**52 if exponent else 0)
            place, shift = max(exponent - 1, 0) >> 5, max(exponent - 1, 0) & 31
            sign, high = 1 | word >> 63, mantissa >> (32 - shift)
            digits[g, quantity, place] += sign * (mantissa << shift & _MASK)
            digits[g, quantity, place + 1] += sign * (high & _MASK)
            digits[g, quantity, place + 2] += sign * (high >> 32)


@kernel
def rounded(digits: np.ndarray) -> np.ndarray:
    """(group, quantity) floats, each within a unit in the last place of its sum."""
    result = np.zeros(digits.shape[:2])
    for g in range(digits.shape[0]):
        for quantity in range(digits.shape[1]):
            carry, total = np.int64(0), 0.0
            for place in range(DIGITS - 1):
                # Digits of either sign, so that a negative sum has no leading ones.
                whole = digits[g, quantity, place] + carry
                carry = (whole + 2**31) >> 32
                digit = whole - (carry << 32)
                if digit != 0:
                    total += math.ldexp(float(digit), 32 * place - 1074)
            result[g, quantity] = np.nan if digits[g, quantity, DIGITS - 1] else total
    return result
