// How other threads get work done on one thread, such as the packet loop, which alone touches the
// engine.
#pragma once

#include <sys/eventfd.h>
#include <atomic>
#include <functional>
#include <future>
#include <mutex>
#include <vector>

#include "tunnel/linux/system.h"

namespace fectun {

class Mailbox {
 public:
  Mailbox() : wake_(checked(eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC), "create an eventfd")) {}

  // Readable while tasks are waiting.
  int fd() const { return wake_.get(); }
  void run_tasks() {
    eventfd_t count = 0;
    eventfd_read(fd(), &count);
    std::vector<std::function<void()>> tasks;
    {
      const std::lock_guard lock(mutex_);
      tasks.swap(tasks_);
    }
    for (const auto& task : tasks) task();
  }

  // Drops the waiting tasks, and all later ones.
  void close() {
    const std::lock_guard lock(mutex_);
    closed_ = true;
    tasks_.clear();
  }

  bool is_closed() const { return closed_; }

  void post(std::function<void()> task) {
    {
      const std::lock_guard lock(mutex_);
      if (closed_) return;
      tasks_.push_back(std::move(task));
    }
    // Not under the lock, since the thread that this wakes may take our core.
    eventfd_write(fd(), 1);
  }

  // The result holds what the task threw, or std::future_error once closed.
  template <typename Task>
  auto ask(Task task) {
    auto packaged = std::make_shared<std::packaged_task<decltype(task())()>>(std::move(task));
    auto result = packaged->get_future();
    post([packaged = std::move(packaged)] { (*packaged)(); });
    return result;
  }
  // The same, and it waits for that.
  template <typename Task>
  auto call(Task task) {
    return ask(std::move(task)).get();
  }

 private:
  FileDescriptor wake_;
  std::mutex mutex_;
  std::vector<std::function<void()>> tasks_;
  std::atomic<bool> closed_ = false;
};

}  // namespace fectun
