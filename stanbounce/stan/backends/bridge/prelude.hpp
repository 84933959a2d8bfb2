// Comes before the C++ that stanc writes, and before bridge.cpp.
#include <functional>
#include <memory>
#include <mutex>
#include <stdexcept>
#include <unordered_map>
#include <vector>
#include <tbb/concurrent_unordered_map.h>
#include <tbb/global_control.h>
#include <tbb/parallel_for.h>
#include <tbb/parallel_reduce.h>
#include <tbb/task_arena.h>

// Stan's few uses of TBB are served here, so that nothing links to it: an installed TBB may need a newer
// libstdc++ than Python has loaded, and its slices, and so its rounding, depend on timing.
namespace slices {
using namespace tbb;
using Range = blocked_range<size_t>;
size_t count(const Range& range);
void run(const Range& range, size_t count, const std::function<void(size_t, const Range&)>& job);

// For `profile`, whose keys name the thread. An entry never moves, so only finding one needs the lock.
template <class Key, class Value, class... Rest> struct concurrent_unordered_map {
  using iterator = Value*;
  iterator end() { return nullptr; }
  iterator find(const Key& key) { return &(*this)[key]; }
  Value& operator[](const Key& key) {
    std::lock_guard<std::mutex> guard(lock);
    return entries[key];
  }
  std::mutex lock;
  std::unordered_map<Key, Value, Rest...> entries;
};
namespace this_task_arena {
template <class Job> void isolate(const Job& job) { job(); }
}
template <class Body> void parallel_for(Range range, Body body) {
  run(range, count(range), [&](size_t, const Range& slice) { body(slice); });
}
template <class Body> void parallel_reduce(Range range, Body& body, simple_partitioner = {}) {
  std::vector<std::unique_ptr<Body>> others(count(range) - 1);
  for (auto& other : others) other = std::make_unique<Body>(body, split());
  run(range, others.size() + 1, [&](size_t i, const Range& slice) { (i ? *others[i - 1] : body)(slice); });
  for (auto& other : others) body.join(*other);
}
}  // namespace slices
#define tbb slices
#define parallel_deterministic_reduce parallel_reduce
#define STAN_MATH_REV_CORE_INIT_CHAINABLESTACK_HPP

// A bad index must stop the run, and not end the process or pass for a rejection.
#undef STAN_NO_RANGE_CHECKS
#undef STAN_OVERRIDE_EIGEN_ASSERT
[[noreturn]] void eigen_failed(const char* condition);
#define eigen_assert(condition) ((condition) ? void() : eigen_failed(#condition))

// Stan's own base classes would have the density compiled sixteen times. These need it four times.
#define STAN_MODEL_MODEL_BASE_HPP
#define STAN_MODEL_MODEL_BASE_CRTP_HPP
#ifndef IN_BRIDGE
#include <stan/model/model_header.hpp>
#endif
#include <stan/io/var_context.hpp>
#include <stan/math/rev/core.hpp>
#include <stan/model/prob_grad.hpp>
#include <stan/services/util/create_rng.hpp>

namespace stan::model {
using Vars = Eigen::Matrix<math::var, -1, 1>;
struct model_base : prob_grad {
  using prob_grad::prob_grad;
  virtual std::string model_name() const = 0;
  virtual void constrained_param_names(std::vector<std::string>&, bool, bool) const = 0;
  virtual void unconstrained_param_names(std::vector<std::string>&, bool, bool) const = 0;
  virtual void transform_inits(const io::var_context&, Eigen::VectorXd&, std::ostream*) const = 0;
  virtual void unconstrain_array(const Eigen::VectorXd&, Eigen::VectorXd&, std::ostream*) const = 0;
  virtual void outputs(rng_t&, Eigen::VectorXd&, Eigen::VectorXd&, bool, bool, std::ostream*) const = 0;
  virtual math::var density(bool propto, bool jacobian, Vars&, std::ostream*) const = 0;
};
template <class Model> struct model_base_crtp : model_base {
  using model_base::model_base;
  void outputs(rng_t& rng, Eigen::VectorXd& x, Eigen::VectorXd& y, bool tp, bool gq, std::ostream* out) const {
    static_cast<const Model*>(this)->write_array(rng, x, y, tp, gq, out);
  }
  math::var density(bool propto, bool jacobian, Vars& x, std::ostream* out) const {
    auto* m = static_cast<const Model*>(this);
    if (propto) return jacobian ? m->template log_prob<true, true>(x, out) : m->template log_prob<true, false>(x, out);
    return jacobian ? m->template log_prob<false, true>(x, out) : m->template log_prob<false, false>(x, out);
  }
};
}  // namespace stan::model
