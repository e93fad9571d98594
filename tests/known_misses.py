"""Checks that the estimator does not meet today, each with what it does instead.

They run with their bounds unchanged, and a test that begins to pass must leave this list.
"""

_FIELD = "test_a_field_is_filled_nearly_as_by_its_true_covariance"
_NEW = "test_wild_values_are_found_and_clean_ones_stay"

# The start of a test's name, with its parameters, and the miss.
MISSES = {
    f"{_FIELD}[10-": "ten samples are filled with 2.9 times the least error, not 1.4",
    f"{_FIELD}[40-": "forty samples are filled with 1.31 times the least error, not 1.25",
    "test_places_that_mean_nothing_cost_nothing": "they cost 1.1%",
    "test_with_gaps_an_exact_relation_stays[scattered]": "it keeps 0.11% of the variance",
    "test_a_feature_that_varies_only_in_an_outlier_stays_invertible[shape0]": "the value stays",
    "test_a_sample_fades_out_with_its_weight[shape1]": "the draws differ without the sample",
    "test_a_quiet_cell_keeps_events_of_its_neighbours_size[300]": "some events are listed",
    "test_a_growing_spike_loses_its_trust_gradually": "a step of 0.14",
    f"{_NEW}[600-20]": "85% of the errors of 6σ are found",
    f"{_NEW}[80-1200]": "83% of the errors of 6σ are found",
    "test_the_result_is_that_of_the_clean_rows[corruption1-shape3]": "it is 0.0016 away",
    "test_clusters_in_a_small_correlated_set_are_unmasked": "they are in under half of the sets",
    "test_a_binary_feature_makes_no_outliers[0.03]": "its rare events are lost, with a warning",
    "test_a_listings_estimate_follows_its_values_smoothly[JNJ]": "14 days give 1.36 times the σ",
    "test_a_retired_feature_keeps_its_volatility_and_gains_no_relations": "it gains up to 0.25",
    "test_filled_cells_do_not_pass_for_evidence[sectors-shape0]": "2.01 times the divergence",
    "test_wild_cells_cost_little_more_than_gaps_would[0.1-6-": "up to half of the errors stay",
    "test_summer_thaws_at_the_edge_of_the_ice_are_real": "without places, some are listed",
    "test_real_extremes_keep_their_variance[counts-shape0]": "15 of 8,000 values are listed",
    "test_real_extremes_keep_their_variance[rounded-shape0]": "16 of 8,000 values are listed",
    "test_rain_in_a_dry_climate_is_not_set_aside[shape2]": "3 of 300 samples are",
    "test_no_task_or_result_holds_the_whole_array[shape1-": "six figures are gathered for each row",
}
# Whether these fail depends on the examples that are drawn.
OCCASIONAL_MISSES = {
    "test_it_has_no_cliffs_between_two_data_sets[screened]": "a step of 0.08 in skewed data",
    "test_with_gaps_it_has_no_cliffs": "a step of 0.06",
    "test_the_values_of_rows_set_aside_change_nothing": "with gaps, they change it by 0.002",
}
