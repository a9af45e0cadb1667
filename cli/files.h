// Writing files so that nothing is lost.
#pragma once

#include <sys/types.h>

#include <string>

#include "tunnel/linux/system.h"

namespace fectun::cli {

// Fails if the file exists.
void create_file(const std::string& path, std::string_view content, mode_t mode);
// Waits for others that edit the file, and holds them off. Invalid if it cannot be locked.
FileDescriptor lock_file(const std::string& path);
// All at once, keeping the file's owner and mode, and following a link to it. A file that is
// mounted by itself, as into a container, is rewritten in place.
void replace_file(const std::string& path, std::string_view old_content, std::string_view content);
// For results, which may be overwritten, and may go to a pipe.
void write_output(const std::string& path, std::string_view content);

}  // namespace fectun::cli
