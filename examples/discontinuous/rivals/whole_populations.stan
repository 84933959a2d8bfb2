// Each population is summed over its 30 possible sizes.
data { int n; array[n, 4] int y; }
transformed data {
  array[n] vector[30] size;
  array[n] vector[30] constant;
  for (i in 1:n) {
    size[i] = max(y[i]) + linspaced_vector(30, 0, 29);
    constant[i] = size[i] * log(6) - lgamma(size[i] + 1);
    for (v in 1:4) constant[i] += lchoose(size[i], y[i, v]);
  }
}
parameters { real<lower=0, upper=1> detection; }
model {
  detection ~ beta(4, 2);
  for (i in 1:n) target += sum(y[i]) * logit(detection) + log_sum_exp(constant[i] + 4 * log1m(detection) * size[i]);
}
