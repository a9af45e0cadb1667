#include "tunnel/linux/worker.h"

#include <poll.h>
#include <sys/resource.h>
#include <unistd.h>

namespace fectun {
namespace {

// A tenth of the loop's weight, which still gets a share of a busy host.
constexpr int kNiceness = 10;

}  // namespace

Worker::Worker()
    : thread_([this] {
        for (pollfd ready{mailbox_->fd(), POLLIN, 0}; !ending_; mailbox_->run_tasks())
          poll(&ready, 1, -1);
      }) {}

Worker::~Worker() {
  mailbox_->post([this] { ending_ = true; });
  thread_.join();
  mailbox_->close();
}

void give_way_to_packets() {
  // To Linux, these ids name single threads.
  setpriority(PRIO_PROCESS, gettid(), getpriority(PRIO_PROCESS, getpid()) + kNiceness);
}

}  // namespace fectun
