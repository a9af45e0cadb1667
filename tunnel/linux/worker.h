// A thread for work that would hold up the packet loop. It runs its tasks in order.
#pragma once

#include <atomic>
#include <thread>

#include "tunnel/linux/mailbox.h"

namespace fectun {

class Worker {
 public:
  Worker();
  Worker(const Worker&) = delete;
  Worker& operator=(const Worker&) = delete;
  // Waits for the tasks that it has been given.
  ~Worker();

  Mailbox* operator->() const { return mailbox_.get(); }
  // For a thread that may outlive this.
  const std::shared_ptr<Mailbox>& mailbox() const { return mailbox_; }

 private:
  std::shared_ptr<Mailbox> mailbox_ = std::make_shared<Mailbox>();
  std::atomic<bool> ending_ = false;
  std::thread thread_;
};

// From now on the calling thread gives way to the packet loop, should they share a core.
void give_way_to_packets();

}  // namespace fectun
