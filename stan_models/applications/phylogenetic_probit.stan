// The model of stanbounce.gibbs.phylogenetic_probit: traits diffuse along a tree, and a binary trait is the
// sign of its value. Cells of the table of tips by traits are numbered down each column in turn, from 1.
data {
  int<lower=2> N;  // Tips.
  int<lower=2> M;  // Traits.
  // The depth of each pair's last common ancestor, over the root's height, plus 1 for the root's prior.
  cov_matrix[N] tip_covariance;
  int<lower=0, upper=M> C;
  array[C] int<lower=1, upper=M> continuous_traits;
  vector[N * M] measured;  // Observed continuous values, and 0 elsewhere.
  int<lower=0> S;  // Observed cells of binary traits.
  array[S] int<lower=1, upper=N * M> signed_cells;
  vector[S] signs;
  int<lower=0> U;  // Unobserved cells of any trait.
  array[U] int<lower=1, upper=N * M> unobserved_cells;
}
transformed data {
  matrix[N, N] whitening = inverse(cholesky_decompose(tip_covariance));
}
parameters {
  cholesky_factor_corr[M] L;
  vector<lower=0>[C] continuous_variance;
  vector<lower=0>[S] magnitudes;
  vector[U] unobserved;
}
transformed parameters {
  vector[M] variance = rep_vector(1, M);
  variance[continuous_traits] = continuous_variance;
}
model {
  vector[N * M] cells = measured;
  cells[signed_cells] = signs .* magnitudes;
  cells[unobserved_cells] = unobserved;
  matrix[M, M] factor = diag_pre_multiply(sqrt(variance), L);
  matrix[M, N] independent = mdivide_left_tri_low(factor, (whitening * to_matrix(cells, N, M))');
  target += -0.5 * dot_self(to_vector(independent)) - N * sum(log(diagonal(factor)));
  L ~ lkj_corr_cholesky(1);
  continuous_variance ~ lognormal(0, 1);
}
generated quantities {
  matrix[M, M] correlation = multiply_lower_tri_self_transpose(L);
  matrix[M, M] partial_correlation;
  {
    matrix[M, M] precision = inverse(correlation);
    partial_correlation = add_diag(-quad_form_diag(precision, inv_sqrt(diagonal(precision))), 2);
  }
}
