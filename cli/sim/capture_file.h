// Reads a pcap or pcapng file, which may be gzipped, through libpcap.
#pragma once

#include <functional>

#include "tunnel/base/bytes.h"
#include "tunnel/linux/system.h"

namespace fectun::cli {

struct CapturedFrame {
  int link_type = 0;
  Duration time{};
  Bytes bytes;
  bool is_whole = true;
};

class CaptureFile {
 public:
  // "-" is standard input. A pipe is first copied to a temporary file, so that it can be read
  // twice. Throws UserError.
  explicit CaptureFile(const std::string& path);

  // From the start, for as long as `visit` returns true. Returns the fault that ended it early, if
  // any did. Throws UserError if it is no capture.
  std::string read(const std::function<bool(const CapturedFrame&)>& visit);
  double share_read() const;
  const std::string& name() const { return name_; }

 private:
  std::string name_;
  FileDescriptor file_;
  off_t size_ = 0;
};

// libpcap's words for it.
std::string describe_link_type(int link_type);

}  // namespace fectun::cli
