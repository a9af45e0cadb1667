#include "cli/files.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <filesystem>
#include <fstream>

#include "tunnel/base/text.h"

namespace fectun::cli {
namespace {

namespace fs = std::filesystem;

std::string writing(const std::string& path) {
  return "write " + printable(path);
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

// A container would go on seeing the file that a new one replaced. This goes by the name alone,
// since a false match costs little.
bool is_mounted_anywhere(const fs::path& file) {
  std::string ending = "/";
  for (const char character : file.filename().string())
    ending += character == ' ' ? std::string("\\040") : std::string(1, character);
  std::error_code error;
  for (fs::directory_iterator process("/proc", error), end; process != end;
       process.increment(error)) {
    std::ifstream mounts(process->path() / "mountinfo");
    for (std::string line; std::getline(mounts, line);) {
      if (line.find(ending + " /") != std::string::npos) return true;
    }
  }
  return false;
}

// False if the folder takes no such file, or the name is a mount point.
bool rename_over(const std::string& path, std::string_view content) {
  const std::string action = writing(path);
  struct stat old{};
  checked(stat(path.c_str(), &old), action);
  std::string temporary = path + ".XXXXXX";
  const FileDescriptor file(mkostemp(temporary.data(), O_CLOEXEC));
  if (!file.valid()) return false;
  bool renamed = false;
  fill_or_remove(temporary, [&] {
    write_all(file, content, path);
    checked(fsync(file.get()), action);
    renamed = fchmod(file.get(), old.st_mode & 07777) == 0 &&
              fchown(file.get(), old.st_uid, old.st_gid) == 0 &&
              rename(temporary.c_str(), path.c_str()) == 0;
  });
  if (!renamed) unlink(temporary.c_str());
  return renamed;
}

// Blank lines at its end make the file as long as either text. So it means one or the other after
// each step, and a full disk shows before anything is overwritten.
void rewrite_in_place(const std::string& path, std::string_view old_content,
                      std::string_view content) {
  const std::string action = writing(path);
  const FileDescriptor file(checked(open(path.c_str(), O_WRONLY | O_CLOEXEC), action));
  const auto write_padded = [&](std::string_view text) {
    std::string padded(text);
    padded.resize(std::max(old_content.size(), content.size()), '\n');
    lseek(file.get(), 0, SEEK_SET);
    write_all(file, padded, path);
    checked(fsync(file.get()), action);
  };
  try {
    write_padded(old_content);
    write_padded(content);
  } catch (const UserError&) {
    std::ignore = pwrite(file.get(), old_content.data(), old_content.size(), 0);
    std::ignore = ftruncate(file.get(), std::ssize(old_content));
    throw;
  }
  checked(ftruncate(file.get(), std::ssize(content)), action);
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

FileDescriptor lock_file(const std::string& path) {
  while (true) {
    FileDescriptor file(open(path.c_str(), O_RDWR | O_CLOEXEC));
    // Not flock(), which a script around this command may itself be holding.
    struct flock whole{};
    whole.l_type = F_WRLCK;
    struct stat locked{};
    struct stat current{};
    if (fcntl(file.get(), F_OFD_SETLKW, &whole) != 0 || fstat(file.get(), &locked) != 0 ||
        stat(path.c_str(), &current) != 0)
      return FileDescriptor();
    if (locked.st_ino == current.st_ino) return file;
  }
}

void replace_file(const std::string& path, std::string_view old_content, std::string_view content) {
  const std::string target = fs::canonical(path);
  const bool can_replace = !is_mounted_anywhere(target) && rename_over(target, content);
  if (!can_replace) rewrite_in_place(target, old_content, content);
}

void write_output(const std::string& path, std::string_view content) {
  const std::string action = writing(path);
  write_all(FileDescriptor(checked(
                open(path.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0666), action)),
            content, path);
}

}  // namespace fectun::cli
