// The posterior of posteriordb's pilots, with no funnel: a reference for hard_set.py.
// Given the three scales the effects are Gaussian. So the scales get their marginal likelihood, and the
// effects are a linear function of independent standard normals.
data {
  int N;
  int n_groups;
  int n_scenarios;
  array[N] int group_id;
  array[N] int scenario_id;
  vector[N] y;
}
transformed data {
  int K = 2 + n_groups + n_scenarios;
  matrix[N, K] design = rep_matrix(0, N, K);
  for (n in 1 : N) {
    design[n, 1] = 1;
    design[n, 2] = 1;
    design[n, 2 + group_id[n]] = 1;
    design[n, 2 + n_groups + scenario_id[n]] = 1;
  }
  matrix[K, K] gram = design' * design;
  vector[K] sums = design' * y;
}
parameters {
  real<lower=0, upper=100> sigma_a;
  real<lower=0, upper=100> sigma_b;
  real<lower=0, upper=100> sigma_y;
  vector[K] noise;
}
transformed parameters {
  vector[K] prior_sd = append_row(rep_vector(10, 2),
                                  append_row(rep_vector(sigma_a, n_groups), rep_vector(sigma_b, n_scenarios)));
  matrix[K, K] root = cholesky_decompose(add_diag(quad_form_diag(gram, prior_sd / sigma_y), 1));
  vector[K] explained = mdivide_left_tri_low(root, prior_sd .* sums / square(sigma_y));
}
model {
  noise ~ std_normal();
  target += (dot_self(explained) - dot_self(y / sigma_y)) / 2 - sum(log(diagonal(root))) - N * log(sigma_y);
}
generated quantities {
  vector[K] effects = prior_sd .* mdivide_right_tri_low((explained + noise)', root)';
  real mu_a = effects[1] / 10;
  real mu_b = effects[2] / 10;
  vector[n_groups] a = effects[1] + segment(effects, 3, n_groups);
  vector[n_scenarios] b = effects[2] + segment(effects, 3 + n_groups, n_scenarios);
}
