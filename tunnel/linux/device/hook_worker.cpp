#include "tunnel/linux/device/hook_worker.h"

#include "tunnel/base/text.h"

namespace fectun {

HookWorker::HookWorker(const Fixtures& fixtures, const HookChanges& first) : hooks_(fixtures) {
  hooks_.apply(first);
  thread_ = std::thread(&HookWorker::run, this);
}

HookWorker::~HookWorker() {
  {
    const std::lock_guard lock(mutex_);
    ending_ = true;
  }
  changed_.notify_all();
  thread_.join();
}

void HookWorker::submit(HookChanges& changes) {
  {
    const std::lock_guard lock(mutex_);
    for (const auto& [flow, taken] : changes.taken) waiting_.taken[flow] = taken;
    for (const auto& [address, watched] : changes.leads) waiting_.leads[address] = watched;
    for (const auto& [flow, tethered] : changes.migrations) waiting_.migrations[flow] = tethered;
    if (changes.links) waiting_.links = std::move(changes.links);
    if (changes.networks) waiting_.networks = std::move(changes.networks);
    if (changes.exits) waiting_.exits = std::move(changes.exits);
    waiting_.releases_all = waiting_.releases_all || changes.releases_all;
  }
  changes = {};
  changed_.notify_all();
}

void HookWorker::wait_until_done() {
  std::unique_lock lock(mutex_);
  changed_.wait(lock, [&] { return !busy_ && waiting_.empty(); });
}

std::optional<HookWorker::Outcome> HookWorker::take_outcome() {
  if (!has_outcome_) return std::nullopt;
  const std::lock_guard lock(mutex_);
  has_outcome_ = false;
  return outcome_;
}

void HookWorker::run() {
  std::unique_lock lock(mutex_);
  while (true) {
    changed_.wait(lock, [&] { return ending_ || !waiting_.empty(); });
    if (ending_) return;
    HookChanges changes = std::exchange(waiting_, {});
    busy_ = true;
    Outcome outcome = outcome_;
    lock.unlock();
    try {
      hooks_.apply(changes);
      outcome = {hooks_.hooked(), hooks_.passed_over(), ""};
    } catch (const UserError& error) {
      // The old tables still stand, and what they have taken must still be sent on.
      outcome.problem = error.what();
    }
    changes = {};  // freed before the packet loop could have to wait for that
    lock.lock();
    outcome_ = std::move(outcome);
    has_outcome_ = true;
    busy_ = false;
    changed_.notify_all();
  }
}

}  // namespace fectun
