"""What every folder uses: checks, arrays, the compiler and a canvas."""
