"""Another solver's potentials, Jacobian and tables of numbers."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from cvxjko.errors import InputError, InputNotice
from cvxjko.readers.answers import read_answer, read_matrix, read_numbers

pytestmark = pytest.mark.filterwarnings("error")

PHI = [0.5, -1.25, 3, 0.125]
GRADIENT = [[1, 2], [3, 4], [5, 6], [7, 8]]


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "answer.txt").write_text(text, encoding="utf-8")
        return tmp_path / "answer.txt"

    return write


@pytest.mark.parametrize(
    "text",
    [
        "0.5\n-1.25\n3\n0.125",
        "0,5\n-1,25\n3\n0,125",
        "φ\n0,5\n-1,25\n3,0\n0,125",
        "0.5,-1.25,3,0.125",
        "# phi\n0.5 -1.25 3 0.125",
        "1 0.5\n2 -1.25\n3 3\n4 0.125",
        '"","x"\n"1",0.5\n"2",-1.25\n"3",3\n"4",0.125',
        '"x"\n"1" 0.5\n"2" -1.25\n"3" 3\n"4" 0.125',
        pd.Series(PHI).to_csv(),
        pd.Series(PHI, name="Phi").to_csv(),
    ],
)
def test_one_value_for_each_point(write, text):
    answer = read_answer(write(text), 4)
    assert answer.values.tolist() == PHI
    assert (answer.is_weights, answer.gradient, answer.points, answer.areas) == (False,) + (
        None,
    ) * 3


def test_the_count_tells_a_pandas_header_from_a_zero(write):
    path = write(pd.Series(PHI).to_csv(index=False))
    assert read_answer(path, 5).values.tolist() == [0, *PHI]
    with pytest.warns(InputNotice, match="pandas"):
        assert read_answer(path, 4).values.tolist() == PHI


def test_gradients(tmp_path):
    np.savetxt(tmp_path / "a.txt", np.c_[PHI, GRADIENT])
    np.savetxt(tmp_path / "b.txt", np.c_[GRADIENT, PHI], header="grad_x grad_y phi")
    np.save(tmp_path / "c.npy", np.c_[PHI, GRADIENT].T)
    np.savez(tmp_path / "d.npz", gradient=GRADIENT, phi=PHI, history=[3, 2, 1])
    scipy.io.savemat(tmp_path / "e.mat", {"phi": PHI, "G": GRADIENT})
    for path in tmp_path.iterdir():
        answer = read_answer(path, 4)
        assert (answer.values.tolist(), answer.gradient.tolist()) == (PHI, GRADIENT)


def test_weights(write, tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"w": PHI})
    assert read_answer(tmp_path / "a.mat", 4).is_weights
    assert read_answer(write("# Weights\n1\n2"), 2).is_weights
    assert read_answer(write("psi\n1\n2"), 2, weights=True).is_weights
    with pytest.warns(InputNotice, match="'psi' is read as phi"):
        assert not read_answer(write("psi\n1\n2"), 2).is_weights
    with pytest.raises(InputError, match="calls its values 'phi'"):
        read_answer(write("phi\n1\n2"), 2, weights=True)


def test_rows_line_up_with_the_merged_measure(write):
    rows = np.array([0, -1, 1, 0])
    body = "\n0,0,5,0\n9,9,nan,\n1,0,7,0.25\n0,0,4,0.75"
    answer = read_answer(write("x,y,phi,area" + body), 2, rows)
    assert answer.values.tolist() == [4, 7]
    assert answer.areas.tolist() == [0.75, 0.25]
    assert answer.points.tolist() == [[0, 0], [1, 0]]
    assert read_answer(write("x,y,w,area" + body), 2, rows).values.tolist() == [5, 7]
    blank = pd.DataFrame({"phi": [5, np.nan, 7, 4]}).to_csv(index=False)
    assert read_answer(write(blank), 2, rows).values.tolist() == [4, 7]
    with pytest.raises(InputError, match="3 row"):
        read_answer(write("5\n7\n4"), 2, rows)
    assert read_answer(write("8\n6"), 2, rows).values.tolist() == [8, 6]


def test_random_rows_keep_the_smallest_potential(write):
    rng = np.random.default_rng(0)
    for count in range(1, 30):
        rows = rng.permutation(np.r_[np.arange(count), rng.integers(-1, count, 6)])
        phi = np.where(rows < 0, np.nan, rng.normal(size=len(rows)))
        answer = read_answer(write("\n".join(map(str, phi))), count, rows)
        assert answer.values.tolist() == [phi[rows == k].min() for k in range(count)]


def test_a_shuffled_index_is_pointed_out(write):
    with pytest.warns(InputNotice, match="out of order"):
        read_answer(write(",phi\n1,0.5\n0,0.7"), 2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1\n2", "2 row.*3 points"),
        ("1\nnan\n2", "line 2"),
        ("0.5x\n1\n2", "line 1"),
        ("0,5\n1,7\n2,3", "decimal one or follow an index"),
        ("5 1\n3 1\n4 1", "2 columns"),
        ("phi,gx\n5,1\n3,1\n4,1", "half of a gradient"),
        ("x,y,mass\n5,1,1\n3,1,1\n4,1,1", "no column is named phi"),
    ],
)
def test_refused_answers(write, text, cause):
    with pytest.raises(InputError, match=cause):
        read_answer(write(text), 3)


def test_matrices(tmp_path):
    dense = np.array([[-1.5, 1.5, 0], [1.5, -2, 0.5], [0, 0.25, -0.5]])
    sparse = scipy.sparse.csc_array(dense)
    np.savetxt(tmp_path / "a.txt", dense)
    pd.DataFrame(dense).to_csv(tmp_path / "b.csv")
    np.save(tmp_path / "c.npy", dense)
    scipy.sparse.save_npz(tmp_path / "d.npz", sparse)
    scipy.io.savemat(tmp_path / "e.mat", {"J": sparse, "phi": PHI})
    scipy.io.savemat(tmp_path / "f.mat", {"A": dense}, format="4")
    scipy.io.mmwrite(tmp_path / "g.mtx", sparse)
    for path in tmp_path.iterdir():
        assert scipy.sparse.csr_array(read_matrix(path)).toarray().tolist() == dense.tolist()


def test_refused_matrices(write):
    banner = "%%MatrixMarket matrix coordinate real general\n"
    assert read_matrix(write(banner + "2 2 1\n1 2 1.5D2"))[0, 1] == 150
    for text, cause in [
        ("1 2 3\n4 5 6", "square"),
        (banner + "2 2 1\n1 1 1,5", "line 3"),
        (banner + "2 2 1\n3 1 1.5", "Matrix Market"),
        (banner + "2 2 9000000000\n1 1 1", "limit"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_matrix(write(text))


def test_plain_numbers(write):
    assert read_numbers(write("area\n0,25\n0,75")).tolist() == [[0.25], [0.75]]
    entries = [[0, 1, 1, 0.5], [1, 0, 2, -2]]
    assert read_numbers(write("i,j,k,h\n0,1,1,0.5\n1,0,2,-2")).tolist() == entries
    assert read_numbers(write(",value,p,q,r\n0,0.5,0,1,1\n1,-2,1,0,2")).tolist() == entries
