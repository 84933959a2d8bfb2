// A decay whose floor the data have not reached.
transformed data {
  vector[6] t = [0, 1, 2, 3, 4, 5]';
  vector[6] y = [3, 2.2, 1.8, 1.4, 1.25, 1.05]';
}
parameters { real log_size; real log_rate; real q; }
model {
  [log_size, q] ~ normal(0, 3);
  log_rate ~ normal(-1, 2);
  y ~ normal(q + exp(log_size) * exp(-exp(log_rate) * t), 0.15);
}
