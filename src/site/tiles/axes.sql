-- Makes axes.txt from PROJ's database:  sqlite3 proj.db < axes.sql | fold -s -w 120 | sed 's/ $//' > axes.txt
select '# Made by axes.sql: the codes whose first axis is the northing or the latitude.' || char(10)
    || '# From the EPSG Geodetic Parameter Dataset ' || value || ', which belongs to the IOGP.'
from metadata where key = 'EPSG.VERSION';

with plain as (
    select auth_name, code, coordinate_system_auth_name as system_auth, coordinate_system_code as system from geodetic_crs
    union all
    select auth_name, code, coordinate_system_auth_name, coordinate_system_code from projected_crs
), systems as (
    select * from plain
    union all
    select compound.auth_name, compound.code, system_auth, system
    from compound_crs as compound join plain on (horiz_crs_auth_name, horiz_crs_code) = (plain.auth_name, plain.code)
), axes as (
    select coordinate_system_auth_name as system_auth, coordinate_system_code as system,
        coordinate_system_order as place, lower(name) as name, lower(orientation) as direction
    from axis
), flipped as (
    select cast(code as integer) as code
    from systems join axes as one using (system_auth, system) join axes as two using (system_auth, system)
    where auth_name = 'EPSG' and one.place = 1 and two.place = 2
        -- At a pole both axes point along meridians, and only their names tell.
        and (one.direction = 'north' and two.direction = 'east' or one.direction like '% along %' and one.name like 'northing%')
), runs as (
    select min(code) as first, max(code) as last
    from (select code, code - row_number() over (order by code) as run from flipped)
    group by run order by first
)
select group_concat(iif(first = last, first, first || '-' || last), ' ') from runs;
