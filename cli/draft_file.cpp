#include "cli/draft_file.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <unistd.h>

#include <cstdio>
#include <filesystem>
#include <random>

namespace fectun::cli {

DraftFile::DraftFile(std::string path, mode_t mode)
    : path_(std::move(path)), folder_(std::filesystem::path(path_).parent_path() / ".") {
  // A file with no name leaves nothing behind. Only /proc can name it, and not every file system
  // has such files.
  if (access("/proc/self/fd", F_OK) == 0)
    file_ = FileDescriptor(open(folder_.c_str(), O_WRONLY | O_TMPFILE | O_CLOEXEC, mode));
  if (file_.valid()) return;
  const std::string name = spare_name();
  file_ = FileDescriptor(open(name.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode));
  if (file_.valid()) temporary_ = name;
}

DraftFile::~DraftFile() {
  if (!temporary_.empty()) unlink(temporary_.c_str());
}

void DraftFile::write(std::string_view content) const {
  write_all(file_, content, path_);
  checked(fsync(file_.get()), "write " + printable(path_));
}

bool DraftFile::publish() {
  const auto move = [&] {
    // FAT has no links, and NFS no such rename.
    return renameat2(AT_FDCWD, temporary_.c_str(), AT_FDCWD, path_.c_str(), RENAME_NOREPLACE) ==
               0 ||
           (errno != EEXIST && link(temporary_.c_str(), path_.c_str()) == 0);
  };
  if (!(temporary_.empty() ? link_as(path_) : move())) return false;
  sync_folder();
  return true;
}

bool DraftFile::replace() {
  if (temporary_.empty()) {
    const std::string name = spare_name();
    if (!link_as(name)) return false;
    temporary_ = name;
  }
  if (rename(temporary_.c_str(), path_.c_str()) != 0) return false;
  sync_folder();
  return true;
}

std::string DraftFile::spare_name() const {
  return fmt::format("{}/.fectun-{:08x}", folder_, std::random_device()());
}

bool DraftFile::link_as(const std::string& name) const {
  const std::string own = fmt::format("/proc/self/fd/{}", file_.get());
  return linkat(AT_FDCWD, own.c_str(), AT_FDCWD, name.c_str(), AT_SYMLINK_FOLLOW) == 0;
}

// So that a power cut cannot keep a later file and lose this one. Not every folder allows it.
void DraftFile::sync_folder() const {
  fsync(FileDescriptor(open(folder_.c_str(), O_RDONLY | O_CLOEXEC)).get());
}

}  // namespace fectun::cli
