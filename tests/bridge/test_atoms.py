"""Each atom, translated with unknowns and then evaluated, has the shape and the value that CVXPY gives it."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import hvimodel as hvi
from hvimodel.expr.evaluate import evaluate

rng = np.random.default_rng(0)
s, x, X, Q, T = (cp.Variable(shape) for shape in ((), 4, (3, 4), (4, 4), (2, 3, 4)))
p, P, g = cp.Parameter(4), cp.Parameter((3, 4)), cp.Parameter(nonneg=True)
for leaf in (s, x, X, Q, T, p, P, g):
    leaf.value = rng.uniform(0.5, 2, leaf.shape)
A, B, c = rng.standard_normal((3, 4)), rng.standard_normal((2, 4, 3)), rng.standard_normal(4)
S, G = sparse.csr_array(A * (A > 0)), A.T @ A + np.eye(4)

FORMULAS = """
x[:, None] + c; cp.multiply(c, x[:, None]); cp.maximum(x[:, None], c); cp.kl_div(x, x[:, None]); X[True, 0]
x + s - c; X + x; X + X[:, :1]; T - X; 2 * X / 3; cp.multiply(A, X); cp.multiply(S, X); X / P; g * x; s + np.zeros(3)
A @ x; X @ c; c @ x; x @ A.T; A @ X.T; X @ A.T; S @ x; x @ S.T; X @ S.T; P @ x; x @ x; X @ Q; (2 * cp.Constant(S)).T @ X
T @ c; T @ A.T; T @ B; B @ T; A.T @ T; c[:3] @ T; B @ X; cp.outer(x, c); cp.vdot(A, X)
x[1]; x[-1]; x[::-1]; x[3:0:-2]; X[1]; X[:, 2]; X[1:, ::2]; T[1, :, -1]; T[..., 0]; x[None, :]; X[:, None]; x[2:2]
x[[3, 0, 0]]; x[c > 0]; X[A > 0]; X[[0, 2], [1, 3]]; X[:, [3, 1]]; T[[1, 0], :, [2, 3]]; X[np.ix_([0, 2], [1, 3])]
x[[True, False, True, True]]; X[np.int64(1), 1:]; P[1] @ x; cp.Constant(S)[[0, 2], :] @ x; cp.Constant(S)[1] @ x
X.T; T.T; cp.transpose(T, (1, 0, 2)); cp.swapaxes(T, 0, -1); cp.moveaxis(T, 0, 2); cp.broadcast_to(x, (2, 3, 4))
cp.reshape(X, (2, 6), order="F"); cp.reshape(X, (2, 6), order="C"); cp.reshape(T, (4, 6), order="F")
cp.vec(X, order="F"); cp.reshape(x, (4, 1), order="F"); cp.reshape(x, (2, 2), order="F"); X.flatten(order="C")
cp.reshape(P, (6, 2), order="F") * s; cp.squeeze(X[:1]); cp.promote(X[:1, :1], (3,))
cp.hstack([x, s, 1, c]); cp.hstack([X, A]); cp.hstack([T, T]); cp.vstack([x, X, c]); cp.vstack([s, 2])
cp.vstack([T, T])
cp.hstack([x[:0], x]); cp.concatenate([X, Q]); cp.concatenate([T, T], axis=2); cp.concatenate([X, x], axis=None)
cp.stack([X, A], axis=1); cp.bmat([[X, A], [Q, np.eye(4)]]); cp.vstack([S, S]) @ x; cp.hstack([X, S])
cp.diag(x); cp.diag(x, 1); cp.diag(x, -2); cp.diag(Q); cp.diag(Q, 1); cp.diag(Q, -2); cp.diag(p) @ x; cp.trace(Q)
cp.trace(A.T @ X); cp.upper_tri(Q); cp.vec_to_upper_tri(x[:3]); cp.partial_trace(Q, (2, 2))
cp.partial_transpose(Q, (2, 2))
cp.kron(A, X); cp.kron(X, A); cp.kron(S, X); cp.kron(P, Q); cp.convolve(c[:3], x); cp.convolve(p, x[:2])
cp.sum(X); cp.sum(X, axis=0); cp.sum(X, axis=1, keepdims=True); cp.sum(T, axis=(0, 2)); cp.sum(T, axis=-1); cp.sum(s)
cp.mean(X, axis=1); cp.cumsum(x); cp.cumsum(X, axis=1); cp.cumsum(T, axis=1); cp.cumsum(X, axis=None)
cp.diff(X, 2, axis=1)
cp.einsum("ijk,jk->ik", T, A); cp.real(x); cp.imag(x) + x; cp.conj(X)
cp.abs(X - 1); cp.exp(X); cp.log(X); cp.log1p(X); cp.logistic(X); cp.entr(X); cp.xexp(X); cp.sqrt(X); cp.inv_pos(X)
cp.rel_entr(X, x); cp.kl_div(s, x); cp.square(X - 1); x**3; x**4; x**1.5; x**0.3; x**-2; x**-0.5; x**0 + x**1; 2**x
cp.power(x, g); cp.power(p, 3) @ x; cp.huber(X, 1.2); cp.huber(X, g); cp.huber(x, 0); cp.huber(x, 0.7, t=s)
cp.pos(X - 1); cp.neg(X - 1); cp.scalene(x - 1, 2, 3); cp.maximum(X, x, 1); cp.minimum(s, x); cp.maximum(s, np.zeros(3))
cp.max(X); cp.max(X, axis=0); cp.min(T, axis=(0, 1), keepdims=True); cp.ptp(X, axis=1); cp.cummax(x)
cp.cummax(X, axis=0)
cp.sum_largest(X, 5); cp.sum_largest(X, 2.5, axis=1); cp.sum_smallest(x, 2); cp.cvar(x, 0.6); cp.sum_largest(x, 9)
cp.dotsort(X, c); cp.dotsort(x, [1, 1, -2]); cp.dotsort(X, p - 1); cp.log_sum_exp(X); cp.log_sum_exp(X, axis=1)
cp.norm(x); cp.norm(s); cp.norm(X, 1); cp.norm(X, "inf"); cp.norm(X, "fro"); cp.norm(X, 2, axis=0); cp.norm1(X, axis=1)
cp.norm_inf(X); cp.pnorm(X, 3); cp.pnorm(x, 0.5); cp.pnorm(x, -1.5); cp.harmonic_mean(X); cp.mixed_norm(X, 2, 1)
cp.geo_mean(x); cp.geo_mean(x, [1, 0, 2, 3]); cp.geo_mean(X, list(range(12))); cp.geo_mean(X, [1, 2, 3], axis=0)
cp.geo_mean(T, list(range(1, 9)), axis=(0, 2)); cp.inv_prod(x); cp.tv(x); cp.tv(X); cp.tv(X, 2 * X); cp.std(x)
cp.var(X)
cp.sum_squares(X); cp.sum_squares(X, axis=0); cp.quad_over_lin(X, s); cp.quad_over_lin(s, g); cp.loggamma(x)
cp.log_normcdf(x)
cp.quad_form(x, G); cp.quad_form(x, -G); cp.quad_form(Q[:, :1], sparse.csc_array(G)); cp.quad_form(c, Q)
cp.quad_form(x[:1], np.eye(1)); cp.matrix_frac(x, G); cp.matrix_frac(X.T, cp.Constant(G)); cp.sigma_max(A) * x
"""


@pytest.mark.parametrize("formula", FORMULAS.replace("\n", "; ").strip("; ").split("; "))
def test_an_atom_keeps_its_shape_and_value(formula):
    theirs = eval(formula)
    model = hvi.from_cvxpy(cp.Minimize(sum(cp.sum(each) for each in (s, x, X, Q, T))))
    ours = model[theirs]
    point = np.concatenate([each.value.ravel() for each in (s, x, X, Q, T)])
    expected = theirs.value.toarray() if sparse.issparse(theirs.value) else theirs.value
    assert ours.shape == theirs.shape
    assert np.allclose(evaluate([ours.node], point, {})[0], np.reshape(expected, theirs.shape), rtol=1e-10, atol=1e-12)
