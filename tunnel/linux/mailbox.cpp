#include "tunnel/linux/mailbox.h"

#include <sys/eventfd.h>

namespace fectun {

Mailbox::Mailbox() : wake_(checked(eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC), "create an eventfd")) {}

void Mailbox::run_tasks() {
  eventfd_t count = 0;
  eventfd_read(fd(), &count);
  std::vector<std::function<void()>> tasks;
  {
    const std::lock_guard lock(mutex_);
    tasks.swap(tasks_);
  }
  for (const auto& task : tasks) task();
}

void Mailbox::close() {
  const std::lock_guard lock(mutex_);
  closed_ = true;
  tasks_.clear();
}

void Mailbox::post(std::function<void()> task) {
  {
    const std::lock_guard lock(mutex_);
    if (closed_) return;
    tasks_.push_back(std::move(task));
  }
  // Not under the lock, since the thread that this wakes may take our core.
  eventfd_write(fd(), 1);
}

}  // namespace fectun
