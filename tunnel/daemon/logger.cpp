#include "tunnel/daemon/logger.h"

#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include "estimator/time.h"

namespace fectun {
namespace {

constexpr size_t kMaxQueuedLines = 40000;

bool writes_to_journal() {
  const char* stream = secure_getenv("JOURNAL_STREAM");
  struct stat status{};
  return stream != nullptr && fstat(STDERR_FILENO, &status) == 0 &&
         stream == fmt::format("{}:{}", status.st_dev, status.st_ino);
}

}  // namespace

std::string log_prefix(Severity severity) {
  static const bool journal = writes_to_journal();
  if (journal) return fmt::format("<{}>", static_cast<int>(severity));
  return severity == Severity::kWarning ? "fectun: warning: " : "fectun: ";
}

Logger::Logger() {
  std::thread(write_lines, queue_).detach();
}

Logger::~Logger() {
  std::unique_lock lock(queue_->mutex);
  queue_->closing = true;
  queue_->changed.notify_all();
  queue_->changed.wait_for(lock, 1s, [&] { return queue_->closed; });
}

void Logger::log(Severity severity, std::string_view text) {
  const std::lock_guard lock(queue_->mutex);
  while (!text.empty()) {
    const std::string_view line = text.substr(0, text.find('\n'));
    text.remove_prefix(std::min(line.size() + 1, text.size()));
    if (queue_->lines.size() < kMaxQueuedLines) {
      queue_->lines.push_back(fmt::format("{}{}\n", log_prefix(severity), line));
    } else {
      ++queue_->dropped;
    }
  }
  queue_->changed.notify_all();
}

void Logger::write_lines(const std::shared_ptr<Queue>& queue) {
  std::unique_lock lock(queue->mutex);
  while (true) {
    queue->changed.wait(lock, [&] { return queue->closing || !queue->lines.empty(); });
    if (queue->lines.empty()) break;
    std::string line = std::move(queue->lines.front());
    queue->lines.pop_front();
    if (queue->lines.empty() && queue->dropped > 0) {
      line += fmt::format("{}{} lines were dropped, as the log was not being read\n",
                          log_prefix(Severity::kWarning), std::exchange(queue->dropped, 0));
    }
    lock.unlock();
    std::ignore = write(STDERR_FILENO, line.data(), line.size());
    lock.lock();
  }
  queue->closed = true;
  queue->changed.notify_all();
}

}  // namespace fectun
