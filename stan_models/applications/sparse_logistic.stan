// The model of stanbounce.gibbs.sparse_logistic: logistic regression under the bridge prior.
//
// That prior has a cusp at zero, which suits no leapfrog. But it is a mixture of uniforms: a coefficient is
// global_scale * u * w^(1 / exponent), for u uniform on (-1, 1) and w gamma with shape 1 + 1 / exponent.
data {
  int<lower=1> N;
  int<lower=1> K;
  // X in compressed rows, counting from 1.
  int<lower=0> entries;
  vector[entries] X_values;
  array[entries] int<lower=1, upper=K> X_columns;
  array[N + 1] int<lower=1> X_starts;
  array[N] int<lower=0, upper=1> y;
  real<lower=0, upper=1> exponent;
  real<lower=0> fixed_scale;  // 0 to sample the global scale.
  int<lower=0, upper=1> has_intercept;
}
transformed data {
  int samples_scale = fixed_scale == 0;
}
parameters {
  vector<lower=-1, upper=1>[K] u;
  vector<lower=0>[K] w;
  vector[has_intercept] intercept;
  vector[samples_scale] log_typical_size;
}
transformed parameters {
  real global_scale = fixed_scale + sum(exp(log_typical_size + log(exponent) / exponent));
  vector[K] beta = global_scale * u .* exp(log(w) / exponent);
}
model {
  // The embedded backend runs this loop some ten times as fast as csr_matrix_times_vector.
  vector[N] predictor;
  for (i in 1:N) {
    predictor[i] = dot_product(X_values[X_starts[i]:X_starts[i + 1] - 1],
                               beta[X_columns[X_starts[i]:X_starts[i + 1] - 1]]);
  }
  w ~ gamma(1 + 1 / exponent, 1);
  log_typical_size ~ normal(log(0.1), 2);
  y ~ bernoulli_logit(sum(intercept) + predictor);
}
