// Reading the text that people save, and showing theirs safely.
#pragma once

#include <cstdint>
#include <stdexcept>
#include <string>
#include <string_view>

namespace fectun {

// A fault that the user can mend. Its message names the cause.
class UserError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

// Why a file is refused.
std::string over_the_limit(uint64_t max_size);

// The whole file. `what` names it in errors, such as "the policy".
std::string read_file(const std::string& path, size_t max_size, std::string_view what);

// With \n for every kind of line end, and without UTF-8's byte-order mark.
std::string with_unix_lines(std::string_view text);
bool is_utf8(std::string_view text);

// Without blanks, no-break spaces included, at either end.
std::string_view trim(std::string_view text);
std::string lower_case(std::string_view text);

// Control characters, bidirectional overrides and invalid bytes become escapes.
std::string printable(std::string_view text);

// "1 flow", "2 flows".
std::string count_of(uint64_t count, std::string_view noun);

// printable(), in double quotes.
std::string quote(std::string_view text);

// As one word of a command that the user is to run. What printable() would escape is escaped.
std::string shell_word(const std::string& text);

}  // namespace fectun
