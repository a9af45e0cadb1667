#include "tunnel/base/text.h"

#include <fmt/core.h>
#include <sys/stat.h>
#include <utf8cpp/utf8.h>

#include <array>
#include <cctype>
#include <cerrno>
#include <cstdio>
#include <memory>
#include <system_error>
#include <utility>

namespace fectun {

std::string over_the_limit(uint64_t max_size) {
  std::string text = fmt::format("it is larger than the limit of {} bytes", max_size);
  if (max_size >= 1 << 30) return fmt::format("{} ({} GiB)", text, max_size >> 30);
  if (max_size >= 1 << 20) return fmt::format("{} ({} MiB)", text, max_size >> 20);
  return text;
}

std::string read_file(const std::string& path, size_t max_size, std::string_view what) {
  const auto failure = [&](std::string_view cause) {
    return UserError(fmt::format("cannot read {} {}: {}", what, printable(path), cause));
  };
  const std::unique_ptr<FILE, int (*)(FILE*)> file(std::fopen(path.c_str(), "rbe"), std::fclose);
  if (!file && errno == EACCES)
    throw failure("permission denied; run this as root, or as its owner");
  if (!file) throw failure(std::generic_category().message(errno));
  struct stat status{};
  if (fstat(fileno(file.get()), &status) == 0 && S_ISREG(status.st_mode) &&
      std::cmp_greater(status.st_size, max_size))
    throw failure(over_the_limit(max_size));
  std::string content;
  std::array<char, 16384> chunk{};
  while (const size_t size = std::fread(chunk.data(), 1, chunk.size(), file.get())) {
    if (content.size() + size > max_size) throw failure(over_the_limit(max_size));
    content.append(chunk.data(), size);
  }
  if (std::ferror(file.get()) != 0) throw failure(std::generic_category().message(errno));
  return content;
}

std::string with_unix_lines(std::string_view text) {
  if (text.starts_with("\xef\xbb\xbf")) text.remove_prefix(3);
  std::string lines;
  for (size_t at = 0; at < text.size(); ++at) {
    if (!text.substr(at).starts_with("\r\n")) lines += text[at] == '\r' ? '\n' : text[at];
  }
  return lines;
}

bool is_utf8(std::string_view text) {
  return utf8::is_valid(text.begin(), text.end());
}

std::string_view trim(std::string_view text) {
  for (size_t before = 0; before != text.size();) {
    before = text.size();
    for (const std::string_view blank : {" ", "\t", "\r", "\n", "\u00a0", "\u202f"}) {
      if (text.starts_with(blank)) text.remove_prefix(blank.size());
      if (text.ends_with(blank)) text.remove_suffix(blank.size());
    }
  }
  return text;
}

std::string lower_case(std::string_view text) {
  std::string lower(text);
  for (char& letter : lower) {
    if (letter >= 'A' && letter <= 'Z') letter = static_cast<char>(letter - 'A' + 'a');
  }
  return lower;
}

std::string printable(std::string_view text) {
  std::string shown;
  while (!text.empty()) {
    const std::string_view head = text.substr(0, 4);
    const auto* end = head.begin();
    const bool is_valid = utf8::find_invalid(head.begin(), head.end()) != head.begin();
    const uint32_t code_point = is_valid ? utf8::unchecked::next(end) : 0;
    const size_t size = end - head.begin();
    if (code_point < 0x20 || code_point == 0x7f) {
      shown += fmt::format("\\x{:02x}", static_cast<unsigned char>(text[0]));
    } else if ((code_point >= 0x80 && code_point < 0xa0) ||
               (code_point >= 0x2028 && code_point <= 0x202e) ||
               (code_point >= 0x2066 && code_point <= 0x2069)) {
      shown += fmt::format("\\u{:04x}", code_point);
    } else {
      shown += text.substr(0, size);
    }
    text.remove_prefix(std::max<size_t>(size, 1));
  }
  return shown;
}

std::string count_of(uint64_t count, std::string_view noun) {
  return fmt::format("{} {}{}", count, noun, count == 1 ? "" : "s");
}

std::string quote(std::string_view text) {
  std::string escaped;
  for (const char character : text) {
    if (character == '"' || character == '\\') escaped += '\\';
    escaped += character;
  }
  return '"' + printable(escaped) + '"';
}

std::string shell_word(const std::string& text) {
  const bool plain = lower_case(text).find_first_not_of(
                         "abcdefghijklmnopqrstuvwxyz0123456789_./+=:,-") == std::string::npos;
  if (plain) return text;
  if (printable(text) != text) {
    // Not $'...', which dash lacks.
    std::string format;
    for (const unsigned char byte : text)
      format += std::isalnum(byte) != 0 ? std::string(1, static_cast<char>(byte))
                                        : fmt::format("\\{:03o}", byte);
    // The shell would strip the line ends that close printf's output.
    const std::string ends = text.substr(text.find_last_not_of('\n') + 1);
    return fmt::format(R"sh("$(printf '{}'){}")sh", format, ends);
  }
  std::string quoted = "'";
  for (const char character : text)
    quoted += character == '\'' ? std::string("'\\''") : std::string(1, character);
  return quoted + "'";
}

}  // namespace fectun
