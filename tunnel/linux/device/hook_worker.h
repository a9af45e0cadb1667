// Makes the changes to the hooks on a thread of its own, since nftables can take its time.
#pragma once

#include <atomic>
#include <condition_variable>
#include <mutex>
#include <thread>

#include "tunnel/linux/device/hooks.h"

namespace fectun {

class HookWorker {
 public:
  struct Outcome {
    Devices hooked;
    std::set<uint32_t> passed_over;
    std::string problem;
  };

  // Makes the first changes before it returns, and throws UserError if it cannot.
  HookWorker(const Fixtures& fixtures, const HookChanges& first);
  HookWorker(const HookWorker&) = delete;
  HookWorker& operator=(const HookWorker&) = delete;
  ~HookWorker();

  // What is still waiting is merged with these, which are then empty.
  void submit(HookChanges& changes);
  void wait_until_done();
  // Only if there is a new one.
  std::optional<Outcome> take_outcome();

 private:
  void run();

  Hooks hooks_;
  std::mutex mutex_;
  std::condition_variable changed_;
  HookChanges waiting_;
  Outcome outcome_;
  std::atomic<bool> has_outcome_ = false;
  bool busy_ = false;
  bool ending_ = false;
  std::thread thread_;
};

}  // namespace fectun
