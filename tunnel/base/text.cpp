#include "tunnel/base/text.h"

#include <fmt/core.h>

#include <array>
#include <cerrno>
#include <cstdio>
#include <filesystem>
#include <memory>
#include <system_error>

namespace fectun {
namespace {

using namespace std::string_view_literals;

struct Character {
  char32_t code_point = 0;
  size_t size = 0;  // 0 if invalid
};

Character first_character(std::string_view text) {
  const auto lead = static_cast<unsigned char>(text[0]);
  if (lead < 0x80) return {lead, 1};
  const auto size = static_cast<size_t>(__builtin_clz(~(uint32_t{lead} << 24)));
  if (size < 2 || size > 4 || size > text.size()) return {};
  char32_t code_point = lead & (0x7f >> size);
  for (const char byte : text.substr(1, size - 1)) {
    if ((byte & 0xc0) != 0x80) return {};
    code_point = code_point << 6 | (byte & 0x3f);
  }
  constexpr std::array<char32_t, 5> kLeast{0, 0, 0x80, 0x800, 0x10000};
  const bool surrogate = code_point >= 0xd800 && code_point <= 0xdfff;
  if (code_point < kLeast[size] || code_point > 0x10ffff || surrogate) return {};
  return {code_point, size};
}

// By the byte-order mark, or by the zeros around a first character that is ASCII.
const char* wide_encoding(std::string_view bytes) {
  if (bytes.starts_with("\xff\xfe\0\0"sv)) return "UTF-32LE";
  if (bytes.starts_with("\0\0\xfe\xff"sv)) return "UTF-32BE";
  if (bytes.starts_with("\xff\xfe")) return "UTF-16LE";
  if (bytes.starts_with("\xfe\xff")) return "UTF-16BE";
  if (bytes.size() < 2 || (bytes[0] == 0) == (bytes[1] == 0)) return nullptr;
  return bytes[0] == 0 ? "UTF-16BE" : "UTF-16LE";
}

template <typename Unit>
std::string utf8_of(std::string_view bytes, bool big_endian) {
  std::basic_string<Unit> units(bytes.size() / sizeof(Unit), 0);
  for (size_t at = 0; at < units.size() * sizeof(Unit); ++at) {
    const size_t place = big_endian ? sizeof(Unit) - 1 - at % sizeof(Unit) : at % sizeof(Unit);
    units[at / sizeof(Unit)] |= uint32_t{static_cast<unsigned char>(bytes[at])} << 8 * place;
  }
  // Not iconv, which needs modules that a static binary cannot load.
  return std::filesystem::path(units).string();
}

std::string convert_to_utf8(std::string_view bytes, std::string_view encoding) {
  const bool is_narrow = encoding.starts_with("UTF-16");
  const bool big_endian = encoding.ends_with("BE");
  try {
    if (bytes.size() % (is_narrow ? 2 : 4) == 0)
      return is_narrow ? utf8_of<char16_t>(bytes, big_endian)
                       : utf8_of<char32_t>(bytes, big_endian);
  } catch (const std::filesystem::filesystem_error&) {
    // Reported below.
  }
  throw UserError(
      fmt::format("it starts as {} text but cannot be read as such; save it as UTF-8", encoding));
}

}  // namespace

std::string read_file(const std::string& path, size_t max_size, std::string_view what) {
  const auto failure = [&](std::string_view cause) {
    return UserError(fmt::format("cannot read {} {}: {}", what, printable(path), cause));
  };
  const std::unique_ptr<FILE, int (*)(FILE*)> file(std::fopen(path.c_str(), "rbe"), std::fclose);
  if (!file && errno == EACCES)
    throw failure("permission denied; run this as root, or as its owner");
  if (!file) throw failure(std::generic_category().message(errno));
  std::string content;
  std::array<char, 16384> chunk{};
  while (const size_t size = std::fread(chunk.data(), 1, chunk.size(), file.get())) {
    content.append(chunk.data(), size);
    if (content.size() > max_size)
      throw failure(fmt::format("it is larger than the limit of {} bytes", max_size));
  }
  if (std::ferror(file.get()) != 0) throw failure(std::generic_category().message(errno));
  return content;
}

std::string decode_text(std::string_view bytes) {
  const char* encoding = wide_encoding(bytes);
  const std::string utf8 =
      encoding != nullptr ? convert_to_utf8(bytes, encoding) : std::string(bytes);
  std::string text;
  for (size_t i = utf8.starts_with("\xef\xbb\xbf") ? 3 : 0; i < utf8.size(); ++i) {
    if (utf8[i] == '\r' && utf8[i + 1] == '\n') continue;
    text += utf8[i] == '\r' ? '\n' : utf8[i];
  }
  return text;
}

std::optional<size_t> find_invalid_utf8(std::string_view text) {
  for (size_t at = 0; at < text.size();) {
    const size_t size = first_character(text.substr(at)).size;
    if (size == 0) return at;
    at += size;
  }
  return std::nullopt;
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
    const auto [code_point, size] = first_character(text);
    if (size == 0 || code_point < 0x20 || code_point == 0x7f) {
      shown += fmt::format("\\x{:02x}", static_cast<unsigned char>(text[0]));
    } else if ((code_point >= 0x80 && code_point < 0xa0) ||
               (code_point >= 0x2028 && code_point <= 0x202e) ||
               (code_point >= 0x2066 && code_point <= 0x2069)) {
      shown += fmt::format("\\u{:04x}", static_cast<uint32_t>(code_point));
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
  std::string quoted = "'";
  for (const char character : text)
    quoted += character == '\'' ? std::string("'\\''") : std::string(1, character);
  return quoted + "'";
}

}  // namespace fectun
