#include "cli/files.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <filesystem>

#include "tunnel/base/text.h"
#include "tunnel/linux/system.h"

namespace fectun::cli {
namespace {

std::string writing(const std::string& path) {
  return "write " + printable(path);
}

void write_all(const FileDescriptor& file, std::string_view content, const std::string& path) {
  while (!content.empty()) {
    const ssize_t written = write(file.get(), content.data(), content.size());
    if (written < 0) fail(writing(path), errno);
    content.remove_prefix(written);
  }
}

// Removes the file at `made` again if `fill` throws.
template <typename Fill>
void fill_or_remove(const std::string& made, Fill fill) {
  try {
    fill();
  } catch (const UserError&) {
    unlink(made.c_str());
    throw;
  }
}

}  // namespace

void create_file(const std::string& path, std::string_view content, mode_t mode) {
  const std::string action = writing(path);
  const FileDescriptor file(
      checked(open(path.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode), action));
  fill_or_remove(path, [&] {
    write_all(file, content, path);
    checked(fsync(file.get()), action);
  });
}

void replace_file(const std::string& path, std::string_view content) {
  const std::string action = writing(path);
  const std::string target = std::filesystem::canonical(path);
  struct stat old {};
  checked(stat(target.c_str(), &old), action);
  std::string temporary = target + ".XXXXXX";
  const FileDescriptor file(checked(mkostemp(temporary.data(), O_CLOEXEC), action));
  fill_or_remove(temporary, [&] {
    write_all(file, content, path);
    checked(fchown(file.get(), old.st_uid, old.st_gid), action);
    checked(fchmod(file.get(), old.st_mode & 07777), action);
    checked(fsync(file.get()), action);
    checked(rename(temporary.c_str(), target.c_str()), action);
  });
}

void write_output(const std::string& path, std::string_view content) {
  const std::string action = writing(path);
  write_all(FileDescriptor(checked(
                open(path.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0666), action)),
            content, path);
}

}  // namespace fectun::cli
