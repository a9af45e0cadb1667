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

void Logger::log(Severity severity, std::string_view text) {
  while (!text.empty()) {
    const std::string_view line = text.substr(0, text.find('\n'));
    text.remove_prefix(std::min(line.size() + 1, text.size()));
    if (backlog_->lines >= kMaxQueuedLines) {
      ++backlog_->dropped;
      continue;
    }
    ++backlog_->lines;
    worker_->post(
        [backlog = backlog_, entry = fmt::format("{}{}\n", log_prefix(severity), line)]() mutable {
          if (--backlog->lines == 0 && backlog->dropped > 0) {
            entry += fmt::format("{}{} lines were dropped, as the log was not being read\n",
                                 log_prefix(Severity::kWarning), backlog->dropped.exchange(0));
          }
          std::ignore = write(STDERR_FILENO, entry.data(), entry.size());
        });
  }
}

}  // namespace fectun
