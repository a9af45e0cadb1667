// Makes the changes to the hooks on a worker, since nftables can take its time.
#pragma once

#include <functional>
#include <set>
#include <string>

#include "tunnel/linux/device/hooks.h"
#include "tunnel/linux/worker.h"

namespace fectun {

class HookWorker {
 public:
  struct Outcome {
    Devices hooked;
    std::set<uint32_t> passed_over;
    std::string problem;  // why the kernel refused the latest changes; empty if it did not
  };

  // Makes the first changes before it returns, and throws UserError if it cannot. `on_outcome` is
  // called on the worker, after each batch of later ones.
  HookWorker(const Fixtures& fixtures, const HookChanges& first,
             std::function<void(const Outcome&)> on_outcome);

  // Changes that have to wait for the worker are merged.
  void submit(HookChanges changes);
  void wait_until_done();

 private:
  Worker::Wait apply();

  Hooks hooks_;
  std::function<void(const Outcome&)> on_outcome_;
  HookChanges waiting_;
  Outcome outcome_;
  Worker worker_{[this] { return apply(); }};
};

}  // namespace fectun
