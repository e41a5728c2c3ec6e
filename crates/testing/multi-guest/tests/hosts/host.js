// Usage: host.js LIBRARY STEP...
const [library, ...steps] = process.argv.slice(2);
const run = require(library);
steps.forEach((step) => run(step));
