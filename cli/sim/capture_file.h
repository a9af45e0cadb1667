// Reads a pcap or pcapng file, which may be gzipped, through libpcap.
#pragma once

#include <functional>

#include "cli/sim/input_file.h"
#include "tunnel/base/bytes.h"

namespace fectun::cli {

struct CapturedFrame {
  int link_type = 0;
  Duration time{};
  Bytes bytes;
  bool is_whole = true;
};

class CaptureFile {
 public:
  explicit CaptureFile(const InputFile& file) : file_(file) {}

  // From the start, for as long as `visit` returns true. Returns the fault that ended it early, if
  // any did. Throws UserError if it is no capture.
  std::string read(const std::function<bool(const CapturedFrame&)>& visit);
  double share_read() const;
  const std::string& name() const { return file_.name(); }

 private:
  const InputFile& file_;
};

// libpcap's words for it.
std::string describe_link_type(int link_type);

}  // namespace fectun::cli
