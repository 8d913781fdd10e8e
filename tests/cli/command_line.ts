/** A back end's command line, handled in the test's own process. */
import { Args } from "../../cli/frame/args.ts";
import { backendProgram } from "../../cli/frame/run_backend.ts";

/** The back end's own flags and the common ones. */
export const flagsOf = (options) => backendProgram(options).flags;

export const parseFlags = (options, argv) => new Args(argv, flagsOf(options)).values();

/** For a command line that is refused before anything is served. */
export const startWith = async (options, argv) => await backendProgram(options).run(parseFlags(options, argv));
