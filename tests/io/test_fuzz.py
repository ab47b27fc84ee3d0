"""Seeded fuzzing of the readers. PYKACZ_FUZZ_ROUNDS makes the run longer."""

import gzip
import io
import itertools
import math
import os
import random

import harwell_boeing
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from pykacz.io import _errors, _fortran, _lines, _matrix_market, _plain_lines, _table, read_matrix

ROUNDS = int(os.environ.get("PYKACZ_FUZZ_ROUNDS", "400"))
A = np.array([[1.5, 0, -2e-3], [0, 30, 0.25], [7, 0, 1]])
TEXTS = [
    b"%%MatrixMarket matrix coordinate real general\n3 3 3\n1 1 1.5e+2\n2 3 -.25\n3 1 7\n",
    b"%%MatrixMarket matrix coordinate complex hermitian\n%\n3 3 2\n 2  1 1D2 -3.\n3 3 4 0 \n",
    b"%%MatrixMarket matrix coordinate pattern symmetric\n30 30 2\n21 1\n3 13\n",
    b"%%MatrixMarket matrix array real skew-symmetric\n3 3\n1.5\n-2E-3\n+4\n",
    b"%%MatrixMarket vector coordinate real general\n4 2\n1 1.5\n4 -2\n",
    b"a,b,c\n1.5,-2,3e2\n4,0.25,6\n7,8,9\n10,11,12.5\n",
    b"1,5;-2;3\r\n4;0,25;6D1\r\n7;8;9\r\n1;2;3\r\n",
    b" 1.5  -2\n 4  .25\n# note\n 7 8\n 9 10\n",
    b"1\t2\n3\t4\n5\t6\n7\t8\n9\t10\n",
    b"1.5+2j,(3-4j)\n5j,6\n(1e1+-2j),-7.5j\n8,9\n",
]
TEXT_BYTES = b'0123456789  \n\n\t\r+-..,;eEdDj()"#%x_\0\xa0'


@pytest.fixture
def outcome(tmp_path, monkeypatch):
    """The matrix in a comparable form, or the refusal; any other ending fails the test."""
    monkeypatch.setattr(_errors, "available_memory", lambda: 10**7)
    path = tmp_path / "fuzzed"

    def read(content):
        path.write_bytes(content)
        try:
            matrix = read_matrix(path)
        except (ValueError, OSError) as error:
            message = str(error)
        else:
            assert matrix.ndim == 2
            if isinstance(matrix, np.ndarray):
                return matrix.shape, (matrix + 0).tobytes()  # Adding 0 makes -0 into 0.
            matrix.check_format(full_check=True)
            return matrix.shape, *(
                p.tobytes() for p in (matrix.data + 0, matrix.indices, matrix.indptr)
            )
        assert "fuzzed" in message, content
        assert message.isprintable(), content
        return message

    return read


def mutated(content, rng, alphabet):
    data = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = rng.randrange(len(data) + 1)
        removed, added = rng.choice([(1, 1)] * 6 + [(0, 1), (0, 1), (1, 0), (3, 0), (len(data), 0)])
        data[at : at + removed] = bytes(rng.choices(alphabet, k=added))
    return bytes(data)


def as_python_reads(word):
    try:
        value = float(word.lower().replace("d", "e"))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def test_the_guard_of_mmread_passes_exactly_the_numbers():
    for length in range(1, 7):
        for word in map("".join, itertools.product("1.e-x", repeat=length)):
            is_passed = _plain_lines.count_plain_lines(f"{word}\n".encode(), 1) == 1
            is_number = as_python_reads(word.replace("1", "0")) is not None
            assert is_passed == is_number, word


def test_numbers_are_read_as_python_reads_them(outcome):
    rng = random.Random(0)
    for _ in range(ROUNDS):
        digits = "".join(rng.choices("0123456789", k=rng.choice([1, 3, 17, 40])))
        point = rng.randrange(len(digits) + 1)
        word = rng.choice(["", "-", "+"]) + digits[:point] + rng.choice([".", ""]) + digits[point:]
        word += rng.choice(["", f"{rng.choice('eEdD')}{rng.randint(-370, 330):+}"])
        if rng.random() < 0.5:
            word = mutated(word.encode(), rng, b"0123456789+-.eD").decode() or "0"
        expected = as_python_reads(word)
        for text in (
            f"%%MatrixMarket matrix array real general\n2 1\n0.5\n{word}",
            f"%%MatrixMarket matrix coordinate real general\n2 1 2\n1 1 0.5\n2 1 {word}",
            f"0.5\n{word}",
        ):
            result = outcome(text.encode())
            if expected is None:
                assert isinstance(result, str), text
            else:
                assert result[1] == np.array([0.5, expected + 0]).tobytes(), text


def test_fast_and_slow_parsers_agree_on_damaged_text(outcome, monkeypatch):
    rng = random.Random(1)
    refused = 0
    for _ in range(ROUNDS):
        content = mutated(rng.choice(TEXTS), rng, TEXT_BYTES)
        monkeypatch.setattr(_lines, "BLOCK_BYTES", rng.choice([5, 40, 2**18]))
        fast = outcome(content)
        with monkeypatch.context() as slow:
            slow.setattr(_matrix_market, "parse_all", lambda *arguments: None)
            assert outcome(content) == fast, content
            slow.setattr(_matrix_market, "parse_block", lambda *arguments: None)
            slow.setattr(_table, "_parse_plain", lambda *arguments: None)
            assert outcome(content) == fast, content
        refused += isinstance(fast, str)
    assert 0.1 * ROUNDS < refused < 0.9 * ROUNDS


@pytest.mark.filterwarnings("ignore:.*(both triangles|is read as data|is skipped)")
def test_damaged_harwell_boeing_files_are_read_or_refused(outcome, monkeypatch):
    """NumPy's conversion of the fields has to agree with the one that knows Fortran's rules."""
    originals = [
        harwell_boeing.text(A, "RUA", b=A[:, :2]),
        harwell_boeing.text(A[:, :2] * (1 + 2j), "CRA", b=A[:, :1] * 1j, sparse_b=True),
        harwell_boeing.text(np.tril(A), "rsa"),
        harwell_boeing.text(A, "PUA"),
        harwell_boeing.ELEMENTAL,
    ]
    assert not any(isinstance(outcome(text.encode()), str) for text in originals)
    rng, refused = random.Random(3), 0
    for _ in range(ROUNDS):
        content = mutated(rng.choice(originals).encode(), rng, TEXT_BYTES + b"IPFMRSE")
        fast = outcome(content)
        with monkeypatch.context() as slow:
            slow.setattr(_fortran, "_if_plain", lambda *arguments: None)
            assert outcome(content) == fast, content
        refused += isinstance(fast, str)
    assert 0.1 * ROUNDS < refused < 0.9 * ROUNDS


def written(save, *arguments, **options):
    stream = io.BytesIO()
    save(stream, *arguments, **options)
    data = stream.getvalue()
    # A .mat file starts with the time of day.
    return b"MATLAB 5.0".ljust(116) + data[116:] if data.startswith(b"MATLAB") else data


def test_damaged_binary_files_are_read_or_refused(outcome):
    sparse = scipy.sparse.csc_matrix(A)
    problem = {"Problem": {"name": "x", "A": sparse * 1j, "b": A[:, :1]}}
    unchecked = [
        written(np.save, A),
        written(scipy.io.savemat, {"A": A}),
        written(scipy.io.savemat, problem),
        written(scipy.io.savemat, {"A": A, "b": A[0]}, format="4"),
        written(scipy.io.savemat, {"A": sparse}, format="4"),
    ]
    with_checksum = [
        written(scipy.io.savemat, problem, do_compression=True),
        written(np.savez, A),
        written(scipy.sparse.save_npz, sparse),
        gzip.compress(TEXTS[0], mtime=0),
    ]
    intact = {content: outcome(content) for content in unchecked + with_checksum}
    assert not any(isinstance(result, str) for result in intact.values())
    rng = random.Random(2)
    for _ in range(2 * ROUNDS):
        original = rng.choice(list(intact))
        content = mutated(original, rng, [0, 1, 127, 128, 255] * 30 + list(range(256)))
        result = outcome(content)
        if original in with_checksum and not isinstance(result, str):
            assert result == intact[original], content
