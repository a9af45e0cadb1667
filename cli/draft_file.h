// A file that gets its name only once it is whole, so that a kill never leaves half of it.
#pragma once

#include <sys/types.h>

#include "tunnel/linux/system.h"

namespace fectun::cli {

class DraftFile {
 public:
  // It is invalid, with errno set, if the folder takes no new file.
  DraftFile(std::string path, mode_t mode);
  DraftFile(const DraftFile&) = delete;
  DraftFile& operator=(const DraftFile&) = delete;
  ~DraftFile();

  const FileDescriptor& file() const { return file_; }
  // Down to the disk. Throws UserError.
  void write(std::string_view content) const;

  // These give it the path's name, or return false with errno set. The first replaces nothing.
  bool publish();
  bool replace();

 private:
  std::string spare_name() const;
  bool link_as(const std::string& name) const;
  void sync_folder() const;

  std::string path_;
  std::string folder_;
  std::string temporary_;  // empty while it has no name
  FileDescriptor file_;
};

}  // namespace fectun::cli
