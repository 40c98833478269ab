import js from "@eslint/js";
import globals from "globals";

const markupSinks = ["innerHTML", "outerHTML", "insertAdjacentHTML"];

export default [
  { ignores: ["**/target/"] },
  js.configs.recommended,
  { rules: { eqeqeq: "error", "no-var": "error", "prefer-const": "error" } },
  { ignores: ["middleware/station/dashboard/**"], languageOptions: { globals: globals.node } },
  { files: ["middleware/station/dashboard/**/*.js", "tests/browser/*.js"], languageOptions: { globals: globals.browser } },
  {
    files: ["middleware/station/dashboard/**/*.js"],
    rules: { "no-restricted-properties": ["error", ...markupSinks.map((property) => ({ property }))] },
  },
];
