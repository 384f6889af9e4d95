"""Sets in files: setlib's own JSON, ZonoOpt's JSON and MATLAB."""
