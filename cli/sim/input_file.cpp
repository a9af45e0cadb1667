#include "cli/sim/input_file.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include <filesystem>

#include "sim/channel.h"

namespace fectun::cli {
namespace {

using namespace std::string_view_literals;

constexpr size_t kChunkSize = 256 << 10;
constexpr off_t kMagicSize = 64;
constexpr off_t kLargestOther = sim::kMaxTraceSize;
// The copy may well be in memory.
constexpr off_t kLargestPipedCapture = off_t{1} << 30;

FileDescriptor make_temporary(const std::string& name) {
  std::error_code error;
  std::string path = std::filesystem::temp_directory_path(error) / "fectun-XXXXXX";
  if (error)
    throw UserError("cannot make a temporary copy of " + name + ": $TMPDIR or /tmp is no folder");
  FileDescriptor copy(checked(mkostemp(path.data(), O_CLOEXEC),
                              "make a temporary copy of " + name + " in $TMPDIR or /tmp"));
  unlink(path.c_str());
  return copy;
}

}  // namespace

InputFile::InputFile(const std::string& path, bool must_be_capture)
    : name_(path == "-" ? "standard input" : printable(path)),
      action_((must_be_capture ? "read the capture " : "read ") + name_),
      file_(checked(path == "-" ? dup(STDIN_FILENO) : open(path.c_str(), O_RDONLY | O_CLOEXEC),
                    action_)) {
  struct stat status{};
  fstat(file_.get(), &status);
  if (S_ISCHR(status.st_mode) && path != "/dev/null")
    throw UserError(name_ + " is a terminal or a device; name a file, or pipe one in");
  if (!S_ISREG(status.st_mode)) {
    spool(must_be_capture);
    return;
  }
  size_ = status.st_size;
  const off_t limit = must_be_capture || looks_like_capture() ? kLargestCapture : kLargestOther;
  if (size_ > limit) refuse(over_the_limit(limit));
}

void InputFile::spool(bool must_be_capture) {
  const FileDescriptor pipe = std::exchange(file_, make_temporary(name_));
  std::string chunk(kChunkSize, '\0');
  while (const ssize_t size = read(pipe.get(), chunk.data(), chunk.size())) {
    if (size < 0) fail(action_, errno);
    write_all(file_, std::string_view(chunk).substr(0, size), "a copy in $TMPDIR or /tmp");
    size_ += size;
    if (looks_like_capture()) {
      if (size_ > kLargestPipedCapture)
        refuse(over_the_limit(kLargestPipedCapture) + " for a pipe; save it, and name the file");
    } else if (must_be_capture && size_ >= kMagicSize) {
      return;
    } else if (size_ > kLargestOther) {
      refuse(over_the_limit(kLargestOther));
    }
  }
}

void InputFile::refuse(const std::string& cause) const {
  throw UserError(fmt::format("cannot {}: {}", action_, cause));
}

bool InputFile::looks_like_capture() const {
  const std::string start = read_start(4);
  // Each of pcap's magic numbers begins so, in either byte order.
  return start.starts_with("\xa1\xb2") || start.ends_with("\xb2\xa1") || start == "\n\r\r\n" ||
         start.starts_with("\x1f\x8b");
}

std::string InputFile::compression_fault() const {
  const std::string start = read_start(kMagicSize);
  for (const auto& [magic, program] : {std::pair{"\x28\xb5\x2f\xfd"sv, "zstd"},
                                       {"\xfd\x37zXZ", "xz"},
                                       {"BZh", "bzip2"},
                                       {"\x04\x22\x4d\x18", "lz4"},
                                       {"PK\3\4", "zip"}}) {
    if (start.starts_with(magic))
      return fmt::format("it is compressed with {}; unpack it first", program);
  }
  return "";
}

std::string InputFile::read_all() const {
  return read_start(size_);
}

std::string InputFile::read_start(size_t size) const {
  std::string bytes(size, '\0');
  const ssize_t got = pread(file_.get(), bytes.data(), size, 0);
  if (got < 0) fail(action_, errno);
  bytes.resize(got);
  return bytes;
}

}  // namespace fectun::cli
