#include "tunnel/linux/device/hook_worker.h"

#include <utility>

namespace fectun {

HookWorker::HookWorker(const Fixtures& fixtures, const HookChanges& first,
                       std::function<void(const Outcome&)> on_outcome)
    : hooks_(fixtures), on_outcome_(std::move(on_outcome)) {
  worker_->call([&] { hooks_.apply(first); });
}

void HookWorker::submit(HookChanges changes) {
  worker_->post([this, changes = std::move(changes)] { waiting_.merge(changes); });
}

void HookWorker::wait_until_done() {
  worker_->call([this] { apply(); });
}

Worker::Wait HookWorker::apply() {
  if (waiting_.empty()) return {};
  try {
    hooks_.apply(std::exchange(waiting_, {}));
    outcome_ = {hooks_.hooked(), hooks_.passed_over(), ""};
  } catch (const UserError& error) {
    // The old tables still stand, and what they have taken must still be sent on.
    outcome_.problem = error.what();
  }
  on_outcome_(outcome_);
  return {};
}

}  // namespace fectun
