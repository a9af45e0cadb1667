// Where the public recordings and test vectors are. CONTRIBUTING.md says how to get them.
#pragma once

#include <cstdlib>
#include <string>

namespace fectun {

inline std::string public_folder(const char* variable, const std::string& name) {
  const char* folder = secure_getenv(variable);
  return folder != nullptr ? folder : FECTUN_SOURCE_DIR "/../shared/" + name;
}

inline std::string trace_path(const std::string& name) {
  return public_folder("FECTUN_TRACES", "traces") + '/' + name;
}

inline std::string vector_path(const std::string& name) {
  return public_folder("FECTUN_VECTORS", "vectors") + '/' + name;
}

}  // namespace fectun
