// The level is summed over the gaps between the values of q.
data { int n; int p; matrix[n, p] X; vector[n] q; vector[n] y; }
transformed data {
  array[n] int order = sort_indices_asc(q);
  vector[n + 1] log_gap = log(append_row(q[order], 1) - append_row(0, q[order]));
}
parameters { vector[p] below; vector[p] above; }
model {
  vector[n] low = -0.5 * square(y - X * below);
  vector[n] high = -0.5 * square(y - X * above);
  below ~ std_normal();
  above ~ std_normal();
  target += sum(high) + log_sum_exp(log_gap + append_row(0, cumulative_sum((low - high)[order])));
}
