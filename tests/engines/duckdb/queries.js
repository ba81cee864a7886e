// node queries.js CLIENT EXTENSION: run the queries in a JSON list on standard input, and print a JSON list
// with the rows or the error of each.
const { readFileSync } = require("node:fs");
const [client, extension] = process.argv.slice(2);
const { DuckDBInstance } = require(client);

async function main() {
  const database = await DuckDBInstance.create(":memory:", { allow_unsigned_extensions: "true" });
  const connection = await database.connect();
  if (extension) await connection.run(`LOAD '${extension}'`);
  const answers = [];
  for (const query of JSON.parse(readFileSync(0, "utf8"))) {
    try {
      answers.push((await connection.runAndReadAll(query)).getRowsJson());
    } catch (error) {
      answers.push(error.message);
    }
  }
  console.log(JSON.stringify(answers));
}

main();
