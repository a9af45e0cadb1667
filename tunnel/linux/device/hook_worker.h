// Makes the changes to the hooks on a worker, since nftables can take its time.
#pragma once

#include <functional>
#include <set>
#include <string>
#include <utility>

#include "tunnel/linux/device/hooks.h"
#include "tunnel/linux/worker.h"

namespace fectun {

class HookWorker {
 public:
  struct Outcome {
    Devices hooked;
    std::map<uint32_t, int> further_taps;
    std::set<uint32_t> passed_over;
    std::string problem;  // why the kernel refused the latest changes; empty if it did not
  };

  // Makes the first changes before it returns, and throws UserError if it cannot. `on_outcome` is
  // called on the worker, after each batch of later ones.
  HookWorker(const Fixtures& fixtures, const HookChanges& first,
             std::function<void(const Outcome&)> on_outcome)
      : hooks_(fixtures), on_outcome_(std::move(on_outcome)) {
    worker_->call([&] { hooks_.apply(first); });
  }

  // Changes that have to wait for the worker are merged.
  void submit(HookChanges changes) {
    worker_->post([this, changes = std::move(changes)] { waiting_.merge(changes); });
  }

  void wait_until_done() {
    worker_->call([this] { apply(); });
  }

 private:
  Worker::Wait apply() {
    if (waiting_.empty()) return {};
    try {
      hooks_.apply(std::exchange(waiting_, {}));
      outcome_ = {hooks_.hooked(), hooks_.further_taps(), hooks_.passed_over(), ""};
    } catch (const UserError& error) {
      // The old tables still stand, and what they have taken must still be sent on.
      outcome_.problem = error.what();
    }
    on_outcome_(outcome_);
    return {};
  }

  Hooks hooks_;
  std::function<void(const Outcome&)> on_outcome_;
  HookChanges waiting_;
  Outcome outcome_;
  Worker worker_{[this] { return apply(); }};
};

}  // namespace fectun
