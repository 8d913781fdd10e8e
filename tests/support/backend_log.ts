const ROUTINE =
  /^\S+Z INFO {2}.*: (Listening|Calling the front end|A front end has connected$|The front end has left$)/;

/** A back end's standard error, without the lines that it logs in a healthy run. */
export function unexpectedOutput(stderr) {
  return stderr.split(/(?<=\n)/).filter((line) => !ROUTINE.test(line.trimEnd())).join("");
}
