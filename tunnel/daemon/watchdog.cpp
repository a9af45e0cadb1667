#include "tunnel/daemon/watchdog.h"

#include <poll.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>

#include "tunnel/daemon/logger.h"
#include "tunnel/linux/system.h"

namespace fectun {
namespace {

constexpr timespec kWatchdogTick{0, std::chrono::nanoseconds(Watchdog::kFeedingGap).count()};
constexpr int kMostHungryTicks = 4;

}  // namespace

Watchdog::Watchdog()
    : meals_(static_cast<std::atomic<uint32_t>*>(mmap(
          nullptr, sizeof *meals_, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0))) {
  if (meals_ == MAP_FAILED) fail("start the watchdog", errno);
  const pid_t daemon = getpid();
  if (daemon == 1) {
    throw UserError(
        "--watchdog cannot kill process 1; leave it out, or give the container an init, as --init "
        "does");
  }
  child_ = checked(fork(), "start the watchdog");
  if (child_ == 0) watch(daemon);
}

Watchdog::~Watchdog() {
  kill(child_, SIGKILL);
  waitpid(child_, nullptr, 0);
  munmap(meals_, sizeof *meals_);
}

void Watchdog::watch(pid_t daemon) const {
  prctl(PR_SET_NAME, "fectun-watchdog");
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  sigset_t signals;
  sigfillset(&signals);
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  sigemptyset(&signals);
  // As a tick, this signal also wakes us should the whole service have been sent SIGSTOP.
  sigaddset(&signals, SIGCONT);
  sigevent event{};
  event.sigev_notify = SIGEV_SIGNAL;
  event.sigev_signo = SIGCONT;
  timer_t timer{};
  const itimerspec every{kWatchdogTick, kWatchdogTick};
  if (timer_create(CLOCK_MONOTONIC, &event, &timer) != 0 ||
      timer_settime(timer, 0, &every, nullptr) != 0)
    _exit(1);

  uint32_t seen = 0;
  for (int hungry = 0; hungry < kMostHungryTicks;) {
    if (getppid() != daemon) _exit(0);
    if (sigwaitinfo(&signals, nullptr) < 0) continue;
    const uint32_t before = std::exchange(seen, *meals_);
    hungry = seen == before && seen != 0 ? hungry + 1 : 0;
  }
  const std::string line =
      log_prefix(Severity::kError) + "the watchdog kills the daemon, which has stopped running\n";
  // Only if that cannot wait, since a stalled log must not save the daemon.
  if (pollfd log{STDERR_FILENO, POLLOUT, 0}; poll(&log, 1, 0) > 0)
    std::ignore = write(STDERR_FILENO, line.data(), line.size());
  kill(daemon, SIGKILL);
  _exit(0);
}

}  // namespace fectun
