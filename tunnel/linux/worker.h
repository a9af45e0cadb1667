// A thread for work that would hold up the packet loop. Every thread of ours but that loop is one.
#pragma once

#include <functional>
#include <memory>
#include <thread>

#include "tunnel/linux/mailbox.h"

namespace fectun {

// It runs the tasks in its mailbox in order, and then its chore, if it has one.
class Worker {
 public:
  // What else than a task has the chore run again.
  struct Wait {
    int fd = -1;  // becoming readable
    Time until = kNever;
  };
  using Chore = std::function<Wait()>;

  Worker();
  // The chore may run at once, so make this the last member of its owner.
  explicit Worker(Chore chore);
  Worker(const Worker&) = delete;
  Worker& operator=(const Worker&) = delete;
  // Waits for the tasks that it has been given, unless it has been abandoned.
  ~Worker();

  // For tasks that may never return: waits this long at most, and then leaves them to it.
  void abandon_after(Duration patience);

  Mailbox* operator->() const { return mailbox_.get(); }
  // For a thread that may outlive this.
  const std::shared_ptr<Mailbox>& mailbox() const { return mailbox_; }

 private:
  std::future<void> ask_to_end();

  std::shared_ptr<Mailbox> mailbox_ = std::make_shared<Mailbox>();
  std::thread thread_;
};

// From now on the calling thread gives way to the packet loop, should they share a core.
void give_way_to_packets();

}  // namespace fectun
