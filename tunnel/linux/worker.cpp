#include "tunnel/linux/worker.h"

#include <poll.h>
#include <sys/resource.h>
#include <unistd.h>

#include <array>

namespace fectun {
namespace {

// A tenth of the loop's weight, which still gets a share of a busy host.
constexpr int kNiceness = 10;

void work(const std::shared_ptr<Mailbox>& mailbox, const Worker::Chore& chore) {
  while (!mailbox->is_closed()) {
    const Worker::Wait wait = chore();
    std::array<pollfd, 2> ready{{{mailbox->fd(), POLLIN, 0}, {wait.fd, POLLIN, 0}}};
    const Duration left = std::clamp<Duration>(wait.until - boot_clock(), 0s, 1h);
    poll(ready.data(), ready.size(),
         static_cast<int>(std::chrono::ceil<std::chrono::milliseconds>(left).count()));
    mailbox->run_tasks();
  }
}

}  // namespace

Worker::Worker() : Worker([] { return Wait{}; }) {}

Worker::Worker(Chore chore) : thread_(work, mailbox_, std::move(chore)) {}

Worker::~Worker() {
  if (!thread_.joinable()) return;
  ask_to_end();
  thread_.join();
}

void Worker::abandon_after(Duration patience) {
  if (ask_to_end().wait_for(patience) == std::future_status::ready) return thread_.join();
  thread_.detach();
}

std::future<void> Worker::ask_to_end() {
  return mailbox_->ask([mailbox = mailbox_.get()] { mailbox->close(); });
}

void give_way_to_packets() {
  // To Linux, these ids name single threads.
  setpriority(PRIO_PROCESS, gettid(), getpriority(PRIO_PROCESS, getpid()) + kNiceness);
}

}  // namespace fectun
