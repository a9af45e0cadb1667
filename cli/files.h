// Writing files so that nothing is lost.
#pragma once

#include <sys/types.h>

#include <string>

namespace fectun::cli {

// Fails if the file exists.
void create_file(const std::string& path, std::string_view content, mode_t mode);
// All at once, keeping the file's owner and mode, and following a link to it.
void replace_file(const std::string& path, std::string_view content);
// For results, which may be overwritten, and may go to a pipe.
void write_output(const std::string& path, std::string_view content);

}  // namespace fectun::cli
