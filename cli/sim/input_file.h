// A file for `sim` that can be read more than once, even if it came through a pipe.
#pragma once

#include <sys/types.h>

#include "tunnel/linux/system.h"

namespace fectun::cli {

class InputFile {
 public:
  // It is read as a stream, so this bounds only the time.
  static constexpr off_t kLargestCapture = off_t{16} << 30;

  // "-" is standard input. A pipe is copied to a temporary file; with `must_be_capture`, only its
  // start if it is none. Throws UserError, also if it is over the limit for its kind.
  InputFile(const std::string& path, bool must_be_capture);

  // By its first bytes: pcap, pcapng or gzip.
  bool looks_like_capture() const;
  // What to tell the user if it is compressed in a way that fectun cannot undo. Empty otherwise.
  std::string compression_fault() const;
  std::string read_all() const;

  const std::string& name() const { return name_; }
  const FileDescriptor& descriptor() const { return file_; }
  off_t size() const { return size_; }

 private:
  std::string read_start(size_t size) const;
  void spool(bool must_be_capture);
  [[noreturn]] void refuse(const std::string& cause) const;

  std::string name_;
  std::string action_;
  FileDescriptor file_;
  off_t size_ = 0;
};

}  // namespace fectun::cli
