// Each opening of a NetCDF-4 file leaves an HDF5 property list open.
// reported: Unidata/netcdf-c #2626, #2723
// needs: libnetcdf-dev (4.9.0)
// count: 12000
// link: -lnetcdf
// bounded: no, HDF5's table of identifiers still points to them
// explained: yes
#include <netcdf.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

int main(int argc, char **argv) {
    if (argc != 2) return 2;
    const char *path = "levels.nc";
    int file, step, level, variables, total = 0;
    nc_create(path, NC_CLOBBER | NC_NETCDF4, &file);
    nc_def_dim(file, "step", NC_UNLIMITED, &step);
    nc_def_var(file, "level", NC_FLOAT, 1, &step, &level);
    nc_put_var1_float(file, level, &(size_t){9}, &(float){1.5});
    nc_close(file);
    for (long left = atol(argv[1]); left > 0; left--) {
        if (nc_open(path, NC_NOWRITE, &file)) return 1;
        nc_inq_nvars(file, &variables);
        total += variables;
        nc_close(file);
    }
    unlink(path);
    printf("%d\n", total);
}
